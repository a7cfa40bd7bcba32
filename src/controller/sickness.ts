import { type ClusterConfig, storageNodesOf, submodeOf } from '../distconf/config.js';
import { problemOfNode } from '../distconf/stores.js';
import type { PeerState } from '../interconnect/interconnect.js';
import { SUBMODES } from '../piles/states.js';
import type { Beat } from './context.js';

export type Peers = (name: string) => PeerState<Beat>;

/** Why a pile cannot do its part, if that has lasted for `patienceMs`. A wait gets twice that, as load also causes one. */
export function sicknessOf(config: ClusterConfig, pile: string, peer: Peers, patienceMs: number): string | undefined {
  for (const node of storageNodesOf(config, pile)) {
    const { beat, silentMs } = peer(node.name);
    const problem = silentMs >= patienceMs ? problemOfNode(node, undefined) : beat && problemOfNode(node, beat);
    if (problem) return problem.detail;
    if (beat?.full && submodeOf(config, pile) === SUBMODES[2]) return `the disk of node ${node.name} is full`;
  }
  const waits = config.nodes.flatMap(({ name }) => peer(name).beat?.waits ?? []);
  return waits.find((wait) => wait.pile === pile && wait.waitedMs > 2 * patienceMs)?.cause;
}
