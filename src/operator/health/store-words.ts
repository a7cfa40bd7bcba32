import type { NodeStatus, PileStatus, Status } from './status.js';

/** What is wrong with a node's store, as `status` and `watch` show it beside the node. */
export function storeWords({ store, cloned }: Pick<NodeStatus, 'store' | 'cloned'>): string[] {
  const words = { empty: 'EMPTY', foreign: 'FOREIGN STORE', 'rolled-back': 'ROLLED BACK', damaged: 'DAMAGED' };
  return [...(store && store !== 'sound' ? [words[store]] : []), ...(cloned ? ['CLONED'] : [])];
}

export function describeEtcd({ reachable, writeFault }: Pick<PileStatus, 'reachable' | 'writeFault'>): string {
  return !reachable ? 'DOWN' : writeFault ? 'NO WRITES' : 'up';
}

export function describeWitness(witness: NonNullable<Status['witness']>): string {
  return witness.rolledBack ? 'ROLLED BACK' : describeEtcd(witness);
}
