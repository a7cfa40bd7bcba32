import { isIP } from 'node:net';
import { PilebridgeError } from '../../runtime/errors.js';
import { hostPort } from '../../runtime/transport.js';
import type { EtcdMember } from './hosts.js';

/** Paths on the member's host. `crl` is null if there is no list. */
export interface EtcdTlsFiles {
  ca: string;
  cert: string;
  key: string;
  crl: string | null;
}

/** systemd, its environment files and the shell each quote in their own way, and agree on paths without these. */
export function checkPath(what: string, path: string): string {
  if (!/[\p{Cc}"'`$\\]|\s$/u.test(path)) return path;
  throw new PilebridgeError(
    'BAD_CLUSTER_FILE',
    `${what}, ${JSON.stringify(path)}, cannot be written into a unit file.`,
    'Use a path without quotes, "$", "\\" or control characters.',
  );
}

/** etcd binds only to addresses, so a member that is known by a name listens on all of them. */
function listenAddress(address: string): string {
  const { host, port } = hostPort(address);
  return isIP(host) || host === 'localhost' ? address : `0.0.0.0:${port}`;
}

/** etcd reads the `INITIAL` settings only while its data folder is empty. */
export function etcdSettings(cluster: string, member: EtcdMember, tls: EtcdTlsFiles | null): string {
  const url = (address: string): string => `${tls ? 'https' : 'http'}://${address}`;
  const secured = (side: string): [string, string][] =>
    Object.entries(
      tls ? { TRUSTED_CA_FILE: tls.ca, CERT_FILE: tls.cert, KEY_FILE: tls.key, CLIENT_CERT_AUTH: 'true' } : {},
    ).map(([name, value]) => [side + name, value]);
  const settings = {
    NAME: member.endpoint,
    DATA_DIR: `/var/lib/pilebridge/etcd-${member.instance}`,
    LISTEN_CLIENT_URLS: url(listenAddress(member.endpoint)),
    ADVERTISE_CLIENT_URLS: url(member.endpoint),
    LISTEN_PEER_URLS: url(listenAddress(member.peer)),
    INITIAL_ADVERTISE_PEER_URLS: url(member.peer),
    INITIAL_CLUSTER: member.quorum.map(({ endpoint, peer }) => `${endpoint}=${url(peer)}`).join(),
    INITIAL_CLUSTER_TOKEN: `${cluster}-${member.holder}`,
    // etcd 3.4 does not start on arm64 without this.
    UNSUPPORTED_ARCH: 'arm64',
    AUTO_COMPACTION_MODE: 'periodic',
    AUTO_COMPACTION_RETENTION: '1h',
    ...Object.fromEntries([...secured(''), ...secured('PEER_')]),
    ...(tls?.crl && { CLIENT_CRL_FILE: tls.crl, PEER_CRL_FILE: tls.crl }),
  };
  return Object.entries(settings)
    .map(([name, value]) => `ETCD_${name}="${value}"\n`)
    .join('');
}

/** A drop-in for a node's unit. systemd would expand a "%". */
export function waitingForMount(dataDir: string): string {
  return `[Unit]\nRequiresMountsFor="${dataDir.replaceAll('%', '%%')}"\n`;
}

/** A drop-in for a member's unit. The unit's own flags suit a member that was set up by hand, and these settings replace them. */
export const SETTINGS_ONLY = '[Service]\nExecStart=\nExecStart=/usr/bin/env etcd\n';
