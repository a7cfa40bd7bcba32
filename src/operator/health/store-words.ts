import type { NodeStatus, Status } from './status.js';

/** What is wrong with a node's store, as `status` and `watch` show it beside the node. */
export function storeWords({ store, cloned }: Pick<NodeStatus, 'store' | 'cloned'>): string[] {
  const words = { empty: 'EMPTY', foreign: 'FOREIGN STORE', 'rolled-back': 'ROLLED BACK', damaged: 'DAMAGED' };
  return [...(store && store !== 'sound' ? [words[store]] : []), ...(cloned ? ['CLONED'] : [])];
}

export function describeWitness({ reachable, rolledBack }: NonNullable<Status['witness']>): string {
  return rolledBack ? 'ROLLED BACK' : reachable ? 'up' : 'DOWN';
}
