import { type ClusterConfig, type NodeConfig, storageNodesOf, submodeOf } from '../distconf/config.js';
import { problemOfNode, problemOfPile } from '../distconf/stores.js';
import type { Problem } from '../piles/situation.js';
import { SUBMODES } from '../piles/states.js';
import type { Peers } from './peers.js';

/** Why a node cannot do its part, if that has lasted for `patienceMs`. What load can also cause gets twice that. */
export function failureOfNode(node: NodeConfig, peer: Peers, patienceMs: number): Problem | null {
  const { beat, silentMs, behindMs = 0, stuckMs = 0 } = peer(node.name);
  if (silentMs >= patienceMs) return problemOfNode(node, undefined);
  if (behindMs > 2 * patienceMs) return { kind: 'down', detail: `node ${node.name} does not adopt the config` };
  if (stuckMs > 2 * patienceMs) return { kind: 'down', detail: `the disk of node ${node.name} does not answer` };
  return beat && problemOfNode(node, beat);
}

export function failureOfPile(
  config: ClusterConfig,
  pile: string,
  peer: Peers,
  patienceMs: number,
): string | undefined {
  const problem = problemOfPile(config, pile, (node) => failureOfNode(node, peer, patienceMs));
  if (problem) return problem.detail;
  const full =
    submodeOf(config, pile) === SUBMODES[2] && storageNodesOf(config, pile).find(({ name }) => peer(name).beat?.full);
  if (full) return `the disk of node ${full.name} is full`;
  // A node on another config waits for everyone, through no fault of theirs.
  const beats = config.nodes
    .flatMap(({ name }) => peer(name).beat ?? [])
    .filter(({ configId }) => configId === config.id);
  return beats.flatMap(({ waits }) => waits).find((wait) => wait.pile === pile && wait.waitedMs > 2 * patienceMs)
    ?.cause;
}
