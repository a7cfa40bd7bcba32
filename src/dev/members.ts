import { join } from 'node:path';
import { CA } from '../config/credentials.js';
import { clusterFileOf, type Layout, type LocalEtcd, securityIn, WITNESS_SITE } from './layout.js';

export const CLI_PATH = join(import.meta.dirname, '..', '..', 'bin', 'run.js');

/** One process of a local cluster, and where it shows that it has started. */
export interface Member {
  name: string;
  kind: 'etcd' | 'node' | 'relay';
  pile: string;
  address: string;
  path: string;
  args: string[];
}

export const statePath = (dir: string): string => join(dir, 'dev.json');

/** `certs` is the folder of certificates, if there is TLS. */
function etcdMembers(pile: string, etcd: LocalEtcd[], certs: string | null): Member[] {
  const scheme = certs ? 'https' : 'http';
  const holder = certs && join(certs, pile === WITNESS_SITE ? pile : `etcd-${pile}`);
  const tls = Object.entries(
    certs
      ? {
          'cert-file': `${holder ?? ''}.pem`,
          'key-file': `${holder ?? ''}.key`,
          'trusted-ca-file': join(certs, `${CA}.pem`),
          'client-cert-auth': 'true',
        }
      : {},
  );
  return etcd.map(({ name, endpoint, peer, dataDir }) => {
    const flags = {
      name,
      'data-dir': dataDir,
      'listen-client-urls': `${scheme}://${endpoint}`,
      'advertise-client-urls': `${scheme}://${endpoint}`,
      'listen-peer-urls': `${scheme}://${peer}`,
      'initial-advertise-peer-urls': `${scheme}://${peer}`,
      'initial-cluster': etcd.map((member) => `${member.name}=${scheme}://${member.peer}`).join(','),
      'heartbeat-interval': '50',
      'election-timeout': '500',
      ...Object.fromEntries(
        tls.flatMap(([flag, value]) => [
          [flag, value],
          [`peer-${flag}`, value],
        ]),
      ),
    };
    // The peer port answers before the member has a quorum, and the client port does not.
    const address = etcd.length > 1 ? peer : endpoint;
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    return { name, kind: 'etcd', pile, address, path: '/version', args };
  });
}

export function membersOf(dir: string, layout: Layout): Member[] {
  const { relay, witness, piles } = layout;
  const certs = layout.shape.secure ? securityIn(dir).certs : null;
  const relayArgs = [join(import.meta.dirname, 'relay.js'), statePath(dir)];
  return [
    ...(relay ? [{ name: 'relay', kind: 'relay' as const, pile: '', address: relay, path: '/', args: relayArgs }] : []),
    ...etcdMembers(WITNESS_SITE, witness ? [witness] : [], certs),
    ...piles.flatMap(({ name: pile, etcd, nodes }) => [
      ...etcdMembers(pile, etcd, certs),
      ...nodes.map(({ name, admin }): Member => {
        const args = [CLI_PATH, 'node', 'run', '--name', name, '--config', clusterFileOf(dir, layout, pile)];
        return { name, kind: 'node', pile, address: admin, path: '/report', args };
      }),
    ]),
  ];
}
