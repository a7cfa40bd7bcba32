import type { X509Certificate } from 'node:crypto';
import { isIP, SocketAddress } from 'node:net';
import { basename, dirname, join } from 'node:path';
import { factsOf, namesIn } from '../../config/certificates.js';
import { CA, CLIENTS_FOLDER, etcdHolderOf, holderOf, NBD_CA, NBD_CLIENT, OPERATOR } from '../../config/credentials.js';
import { clientFoldersIn } from '../../config/inventory.js';
import { REVOKED_FILE } from '../../config/revocation-list.js';
import { addressesOf, type ClusterSpec, isName, NAME_RULE } from '../../config/schema.js';
import { limitsOf, rightsIn } from '../../config/volume-rights.js';
import { requireHighestLevel } from '../../distconf/level.js';
import { headsOf } from '../../distconf/lineage.js';
import { refuse } from '../../piles/operations.js';
import { parseAddress } from '../../runtime/address.js';
import { PilebridgeError } from '../../runtime/errors.js';
import type { Role } from '../../runtime/tls.js';
import { hostPort } from '../../runtime/transport.js';
import { checkVolumeName } from '../../volumes/client/names.js';
import { askNodes } from '../nodes/reports.js';
import { type Authority, CertFolder, type Subject } from './cert-folder.js';
import { shareTrust } from './client-folders.js';

const DEFAULT_DAYS = 825;
/** Keeps a certificate far below what a TLS handshake carries. */
const MAX_VOLUMES = 256;
/** The names that were given with `--host`, one a line. */
const HOSTS_FILE = 'hosts.txt';

interface Renewing {
  days?: number | undefined;
  /** Replaces what exists, except the CAs. */
  renew?: boolean | undefined;
}

export interface CertOptions extends Renewing {
  /** More names under which clients reach the nodes, such as a load balancer's. */
  hosts?: string[] | undefined;
}

export interface ClientCertOptions extends Renewing {
  /** Default: all. */
  volumes?: string[] | undefined;
  readOnly?: boolean | undefined;
}

export interface WrittenCerts {
  folder: string;
  written: string[];
}

function nbdClient(folder: string, uris: string[] = []): Subject {
  return {
    cert: join(folder, NBD_CLIENT.cert),
    key: join(folder, NBD_CLIENT.key),
    name: basename(folder),
    role: 'nbd-client',
    hosts: [],
    uris,
  };
}

/** Adds the names under which buckets are reached. Clients refuse a wildcard above a single label, such as `localhost`. */
function withWildcards(subject: Subject): Subject {
  const names = subject.hosts.filter((host) => !isIP(host) && host.includes('.') && !host.startsWith('*'));
  return { ...subject, hosts: [...new Set([...subject.hosts, ...names.map((name) => `*.${name}`)])] };
}

function subjectsOf({ piles, witness, routes, domains }: ClusterSpec, extra: string[]): Subject[] {
  const subject = (name: string, role: Role, addresses: string[], more: string[] = []): Subject => {
    const hosts = addresses
      .flatMap((address) => [address, routes[address] ?? address])
      .map((address) => hostPort(address).host);
    return { cert: `${name}.pem`, key: `${name}.key`, name, role, hosts: [...new Set([...hosts, ...more])] };
  };
  return [
    subject(OPERATOR, 'operator', []),
    ...piles.flatMap(({ name, etcd, nodes }) => [
      subject(etcdHolderOf(name), 'etcd', etcd),
      ...nodes.map((node) =>
        withWildcards(
          subject(
            holderOf(node.name),
            'node',
            addressesOf(node).map(([, address]) => address),
            [...extra, ...domains],
          ),
        ),
      ),
    ]),
    ...(witness ? [subject(etcdHolderOf(null), 'etcd', witness.etcd)] : []),
    nbdClient(NBD_CLIENT.folder),
  ];
}

/** A folder of the first release has the names only in the nodes' certificates, beside the nodes' own. */
function earlierHosts(spec: ClusterSpec, folder: CertFolder): string[] {
  if (folder.has(HOSTS_FILE)) return folder.lines(HOSTS_FILE);
  return subjectsOf(spec, [])
    .filter(({ role }) => role === 'node')
    .flatMap(({ cert, hosts }) => {
      const names = namesIn(folder.read(cert), 'DNS', 'IP Address');
      return names.filter((name) => !hosts.map(spelling).includes(spelling(name)));
    });
}

/** An IPv6 address can be written in many ways. */
const spelling = (host: string): string =>
  isIP(host) === 6 ? new SocketAddress({ address: host, family: 'ipv6' }).address : host.toLowerCase();

/**
 * Makes the certificates that the cluster file calls for and its folder lacks, and replaces those that are broken, are
 * revoked or lack a name. Returns the files that it wrote.
 */
export async function initCerts(
  spec: ClusterSpec,
  { hosts = [], days = DEFAULT_DAYS, renew = false }: CertOptions = {},
): Promise<WrittenCerts> {
  const folder = new CertFolder(spec);
  const extra = [...new Set([...earlierHosts(spec, folder), ...hosts].map(spelling))];
  const odd = extra.find((host) => !isIP(host) && !parseAddress(`${host.replace(/^\*\./, '')}:1`));
  if (odd !== undefined)
    throw new PilebridgeError(
      'USAGE',
      `"${odd}" is not a host name or an IP address.`,
      `Give it without a scheme or a port, in --host and in ${HOSTS_FILE}.`,
    );
  const subjects = subjectsOf(spec, extra);
  const authority = (name: string): Promise<Authority> => {
    if (folder.has(`${name}.pem`)) return folder.loadAuthority(name);
    const issued = subjects.find(({ role, cert }) => (role === 'nbd-client') === (name === NBD_CA) && folder.has(cert));
    if (!issued) return folder.createAuthority(name);
    throw new PilebridgeError(
      'USAGE',
      `${folder.path} has ${issued.cert}, but not ${name}.pem, which issued it.`,
      'Put that back, or use an empty folder for a new CA.',
    );
  };

  const [ca, nbdCa] = [await authority(CA), await authority(NBD_CA)];
  const { revoked } = folder;
  const isRevoked = (certificate: X509Certificate): boolean => revoked.has(factsOf(certificate).serial);
  const isDue = ({ cert, key, hosts: wanted }: Subject): boolean => {
    const before = folder.read(cert);
    const names = namesIn(before, 'DNS', 'IP Address').map(spelling);
    if (renew || !before || isRevoked(before) || folder.hasWrongKey(before, key)) return true;
    return wanted.some((host) => !names.includes(spelling(host)));
  };
  // The list is signed anew with the rest, which moves it to a new CA.
  if (renew || !folder.has(REVOKED_FILE)) await folder.writeList(revoked, ca);
  // It is written even if empty, or an address that a node has left would pass for one of these names.
  await folder.write(HOSTS_FILE, extra.map((host) => `${host}\n`).join(''));
  const clients = clientFoldersIn(folder.path).filter((path) => path !== NBD_CLIENT.folder);
  await shareTrust(folder, [NBD_CLIENT.folder, ...clients]);
  for (const subject of subjects.filter(isDue))
    await folder.issue(subject, days, subject.role === 'nbd-client' ? nbdCa : ca);
  for (const path of renew ? clients : []) {
    const before = folder.read(join(path, NBD_CLIENT.cert));
    if (before && !isRevoked(before)) await folder.issue(nbdClient(path, namesIn(before, 'URI')), days, nbdCa);
  }
  return { folder: folder.path, written: folder.written };
}

/** Makes the folder `nbd-clients/NAME`, with a certificate that carries the client's limits. */
export async function makeClientCert(
  spec: ClusterSpec,
  name: string,
  { volumes, readOnly = false, days = DEFAULT_DAYS, renew = false }: ClientCertOptions = {},
): Promise<WrittenCerts> {
  const folder = new CertFolder(spec);
  if (!isName(name)) throw new PilebridgeError('USAGE', `"${name}" cannot name a client.`, `Use ${NAME_RULE}.`);
  if (volumes && (volumes.length === 0 || volumes.length > MAX_VOLUMES))
    throw new PilebridgeError('USAGE', `A certificate names 1 to ${MAX_VOLUMES} volumes.`, 'Or name none, for all.');
  volumes?.forEach(checkVolumeName);
  const uris = limitsOf({ volumes: volumes ? [...new Set(volumes)].sort() : null, readOnly });
  const client = nbdClient(join(CLIENTS_FOLDER, name), uris);
  const before = folder.read(client.cert);
  const isNew = renew || !before || folder.revoked.has(factsOf(before).serial);
  if (isNew && uris.length > 0) {
    // A node of the first release would take the certificate, and ignore its limits.
    const reports = await askNodes(spec);
    const [config] = headsOf([...reports.values()].flatMap((report) => report.config ?? []));
    if (config) requireHighestLevel(config, reports, 'Limiting a client');
  }
  if (isNew) {
    const nbdCa = await folder.loadAuthority(NBD_CA);
    await shareTrust(folder, [dirname(client.cert)]);
    await folder.issue(client, days, nbdCa);
  } else if (String(limitsOf(rightsIn(before.subjectAltName))) !== String(uris))
    throw refuse(
      `Client ${name} has a certificate with other limits.`,
      'Add --renew to replace it. Copies of the old one stay valid until "pilebridge certs revoke".',
    );
  return { folder: folder.path, written: folder.written };
}
