import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { CERTS_HINT, isFor } from '../../config/certificates.js';
import { CA, holderOf, NBD_CA, OPERATOR, trustOf } from '../../config/credentials.js';
import { readSmallFile } from '../../config/followed.js';
import { REVOKED_FILE } from '../../config/revocation-list.js';
import type { ClusterSpec } from '../../config/schema.js';
import { PilebridgeError } from '../../runtime/errors.js';
import type { Host } from './hosts.js';
import { checkPath, etcdSettings, SETTINGS_ONLY, waitingForMount } from './systemd.js';

/** Where the units look for it. */
export const CLUSTER_FILE = '/etc/pilebridge/cluster.yaml';
const UNITS = '/etc/systemd/system';
const SAMPLES = join(import.meta.dirname, '..', '..', '..', 'config');
/** `ProtectSystem=full` makes these read-only for a node, and the last are no place for data. */
const NO_DATA = /^\/((etc|usr|boot|efi|proc|sys|dev)(\/|$)|(var|var\/lib|home|root|srv|mnt|opt|tmp|run)?$)/;

/** One file for a host. */
export interface Part {
  /** In the host's folder. It is made of fixed words and checked names only. */
  name: string;
  /** On the host. */
  target: string;
  content: Buffer | string;
  /** Who may read it. */
  reader: 'all' | 'pilebridge' | 'root';
}

export interface Bundle {
  parts: Part[];
  dataDirs: string[];
  /** In the order to start them. */
  units: string[];
}

/** One cluster file, with its relative paths as they lead on this machine, and on a host. */
export interface Source {
  bytes: Buffer;
  here: ClusterSpec;
  there: ClusterSpec;
}

const open = (target: string, content: Buffer | string, name = basename(target)): Part => ({
  name,
  target,
  content,
  reader: 'all',
});
const unit = (name: string): Part =>
  open(join(UNITS, name), readSmallFile(join(SAMPLES, name), 'Install pilebridge again.'));
const dropIn = (name: string, content: string): Part =>
  open(join(UNITS, `${name}.service.d`, 'rendered.conf'), content, `${name}.conf`);

/** No host gets the key of a CA, or that of another host. The list comes last, after what replaces those on it. */
function certificatesFor({ name: host, nodes, members }: Host, { here, there }: Source): Part[] {
  const [from, to] = [here.security.certs, there.security.certs];
  if (from === undefined || to === undefined) return [];
  const copy = (file: string, reader: Part['reader'] = 'all'): Part => ({
    name: join('certs', file),
    target: join(checkPath('The folder of certificates', to), file),
    content: readSmallFile(join(from, file), CERTS_HINT),
    reader,
  });
  const pair = (holder: string, reader: Part['reader']): Part[] => {
    const certificate = trustOf(here, holder)?.identity.certificate;
    if (certificate && holder !== OPERATOR && !isFor(certificate, host))
      throw new PilebridgeError(
        'BAD_CLUSTER_FILE',
        `${join(from, holder)}.pem lacks the name ${host}.`,
        'Run "pilebridge certs init".',
      );
    return [copy(`${holder}.key`, reader), copy(`${holder}.pem`)];
  };
  const holders = new Set([...members.map(({ holder }) => holder), ...nodes.map(({ name }) => holderOf(name))]);
  return [
    copy(`${CA}.pem`),
    ...(nodes.some(({ nbd }) => nbd) ? [copy(`${NBD_CA}.pem`)] : []),
    ...[...holders].flatMap((holder) => pair(holder, 'pilebridge')),
    // A failover must be possible from any site that is left.
    ...(nodes.length > 0 ? pair(OPERATOR, 'root') : []),
    ...(existsSync(join(from, REVOKED_FILE)) ? [copy(REVOKED_FILE)] : []),
  ];
}

function secretsFor({ here, there }: Source): Part[] {
  const secrets = [
    ['keys', 'keys.yaml', 'Make it with "pilebridge keys create".'],
    ['etcdPasswordFile', 'etcd-password', 'Put a password for the etcdUser in it.'],
  ] as const;
  return secrets.flatMap(([key, name, hint]): Part[] => {
    const [from, to] = [here.security[key], there.security[key]];
    return from && to
      ? [{ name, target: checkPath(`"${key}"`, to), content: readSmallFile(from, hint), reader: 'pilebridge' }]
      : [];
  });
}

function dataDirOf(name: string, dataDir: string): string {
  if (!NO_DATA.test(dataDir)) return checkPath(`The data folder of node ${name}`, dataDir);
  throw new PilebridgeError(
    'BAD_CLUSTER_FILE',
    `Node ${name} cannot keep its data in ${dataDir}.`,
    `Give it an absolute path of its own, such as /var/lib/pilebridge/${name}.`,
  );
}

/** Everything that one host needs. Throws if a certificate is missing, wrong or revoked. */
export function bundleFor(host: Host, source: Source): Bundle {
  const { nodes, members } = host;
  const certificates = certificatesFor(host, source);
  const { certs } = source.there.security;
  const crl = certificates.find(({ target }) => basename(target) === REVOKED_FILE)?.target ?? null;
  const ofMembers = members.flatMap((member) => {
    const pair = join(certs ?? '', member.holder);
    const tls = certs ? { ca: join(certs, `${CA}.pem`), cert: `${pair}.pem`, key: `${pair}.key`, crl } : null;
    return [
      open(join(dirname(CLUSTER_FILE), `etcd-${member.instance}.env`), etcdSettings(source.there.name, member, tls)),
      dropIn(`pilebridge-etcd@${member.instance}`, SETTINGS_ONLY),
    ];
  });
  const dataDirs = nodes.map(({ name, dataDir }) => dataDirOf(name, dataDir));
  const ofNodes = nodes.map(({ name, dataDir }) => dropIn(`pilebridge@${name}`, waitingForMount(dataDir)));
  return {
    parts: [
      ...certificates,
      ...(members.length > 0 ? [unit('pilebridge-etcd@.service'), ...ofMembers] : []),
      ...(nodes.length > 0
        ? [...secretsFor(source), open(CLUSTER_FILE, source.bytes), unit('pilebridge@.service'), ...ofNodes]
        : []),
    ],
    dataDirs,
    units: [
      ...members.map(({ instance }) => `pilebridge-etcd@${instance}`),
      ...nodes.map(({ name }) => `pilebridge@${name}`),
    ],
  };
}
