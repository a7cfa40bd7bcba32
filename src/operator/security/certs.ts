import { isIP } from 'node:net';
import { join } from 'node:path';
import { CA, holderOf, NBD_CA, NBD_CLIENT, OPERATOR, readCertificate } from '../../config/credentials.js';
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
import { type Authority, CertFolder, pemOf, type Subject } from './cert-folder.js';

const DEFAULT_DAYS = 825;
/** Keeps a certificate far below what a TLS handshake carries. */
const MAX_VOLUMES = 256;
const CLIENTS_FOLDER = 'nbd-clients';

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

function nbdClient(name: string, folder: string): Subject {
  return {
    cert: join(folder, NBD_CLIENT.cert),
    key: join(folder, NBD_CLIENT.key),
    name,
    role: 'nbd-client',
    hosts: [],
  };
}

function subjectsOf({ piles, witness, routes }: ClusterSpec, extra: string[]): Subject[] {
  const subject = (name: string, role: Role, addresses: string[], more: string[] = []): Subject => {
    const hosts = addresses
      .flatMap((address) => [address, routes[address] ?? address])
      .map((address) => hostPort(address).host);
    return { cert: `${name}.pem`, key: `${name}.key`, name, role, hosts: [...new Set([...hosts, ...more])] };
  };
  return [
    subject(OPERATOR, 'operator', []),
    ...piles.flatMap(({ name, etcd, nodes }) => [
      subject(`etcd-${name}`, 'etcd', etcd),
      ...nodes.map((node) =>
        subject(
          holderOf(node.name),
          'node',
          addressesOf(node).map(([, address]) => address),
          extra,
        ),
      ),
    ]),
    ...(witness ? [subject('witness', 'etcd', witness.etcd)] : []),
    nbdClient(NBD_CLIENT.folder, NBD_CLIENT.folder),
  ];
}

/** QEMU checks its own certificate too, so a client gets both CAs. */
async function issueToClient(folder: CertFolder, client: Subject, days: number, nbdCa: Authority): Promise<void> {
  const [ca] = readCertificate(join(folder.path, `${CA}.pem`));
  await folder.write(join(client.cert, '..', NBD_CLIENT.ca), ca.toString() + pemOf(nbdCa));
  await folder.issue(client, days, nbdCa);
}

/** Makes whatever certificates the cluster file calls for and its folder lacks. Returns the files that it wrote. */
export async function initCerts(
  spec: ClusterSpec,
  { hosts = [], days = DEFAULT_DAYS, renew = false }: CertOptions = {},
): Promise<WrittenCerts> {
  const folder = new CertFolder(spec);
  const odd = hosts.find((host) => !isIP(host) && !parseAddress(`${host.replace(/^\*\./, '')}:1`));
  if (odd !== undefined)
    throw new PilebridgeError(
      'USAGE',
      `"${odd}" is not a host name or an IP address.`,
      'Give it without a scheme or a port.',
    );
  const subjects = subjectsOf(spec, hosts);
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
  for (const subject of subjects.filter(({ cert }) => renew || !folder.has(cert)))
    await (subject.role === 'nbd-client'
      ? issueToClient(folder, subject, days, nbdCa)
      : folder.issue(subject, days, ca));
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
  const client = { ...nbdClient(name, join(CLIENTS_FOLDER, name)), uris };
  const isNew = renew || !folder.has(client.cert);
  if (isNew && uris.length > 0) {
    // A node of the first release would take the certificate, and ignore its limits.
    const reports = await askNodes(spec);
    const [config] = headsOf([...reports.values()].flatMap((report) => report.config ?? []));
    if (config) requireHighestLevel(config, reports, 'Limiting a client');
  }
  if (isNew) await issueToClient(folder, client, days, await folder.loadAuthority(NBD_CA));
  else if (
    String(limitsOf(rightsIn(readCertificate(join(folder.path, client.cert))[1].subjectAltName))) !== String(uris)
  )
    throw refuse(
      `Client ${name} has a certificate with other limits.`,
      'Add --renew to replace it. Copies of the old one stay valid until it expires.',
    );
  return { folder: folder.path, written: folder.written };
}
