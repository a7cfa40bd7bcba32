import { join } from 'node:path';
import { clusterFileOf, type Layout, type LocalEtcd, WITNESS_SITE } from './layout.js';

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

function etcdMembers(pile: string, etcd: LocalEtcd[]): Member[] {
  return etcd.map(({ name, endpoint, peer, dataDir }) => {
    const flags = {
      name,
      'data-dir': dataDir,
      'listen-client-urls': `http://${endpoint}`,
      'advertise-client-urls': `http://${endpoint}`,
      'listen-peer-urls': `http://${peer}`,
      'initial-advertise-peer-urls': `http://${peer}`,
      'initial-cluster': etcd.map((member) => `${member.name}=http://${member.peer}`).join(','),
      'heartbeat-interval': '50',
      'election-timeout': '500',
    };
    // The peer port answers before the member has a quorum, and the client port does not.
    const address = etcd.length > 1 ? peer : endpoint;
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    return { name, kind: 'etcd', pile, address, path: '/version', args };
  });
}

export function membersOf(dir: string, layout: Layout): Member[] {
  const { relay, witness, piles } = layout;
  const relayArgs = [join(import.meta.dirname, 'relay.js'), statePath(dir)];
  return [
    ...(relay ? [{ name: 'relay', kind: 'relay' as const, pile: '', address: relay, path: '/', args: relayArgs }] : []),
    ...etcdMembers(WITNESS_SITE, witness ? [witness] : []),
    ...piles.flatMap(({ name: pile, etcd, nodes }) => [
      ...etcdMembers(pile, etcd),
      ...nodes.map(({ name, admin }): Member => {
        const args = [CLI_PATH, 'node', 'run', '--name', name, '--config', clusterFileOf(dir, layout, pile)];
        return { name, kind: 'node', pile, address: admin, path: '/report', args };
      }),
    ]),
  ];
}
