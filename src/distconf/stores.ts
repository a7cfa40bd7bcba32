import type { Problem } from '../piles/situation.js';
import { type ClusterConfig, type NodeConfig, storageNodesOf } from './config.js';
import { catchUp } from './record.js';
import type { Survey } from './survey.js';

export interface StoreFacts {
  storeId: string;
  empty: boolean;
  /** A committed config that the node knows of and its quorum may not. */
  heard?: ClusterConfig | null;
}

/** What each node that answers says of its store. */
export type Stores = ReadonlyMap<string, StoreFacts>;

export function problemOfNode(node: NodeConfig, store: StoreFacts | undefined): Problem | null {
  if (!store) return { kind: 'down', detail: `node ${node.name} does not answer` };
  if (store.storeId === node.storeId || (store.empty && node.storeId === null)) return null;
  return store.empty
    ? { kind: 'empty-store', detail: `node ${node.name} has lost its data` }
    : { kind: 'foreign-store', detail: `node ${node.name} runs on a data folder that is not its registered one` };
}

/** The worst problem of each pile that has one. */
export function problemsOf(config: ClusterConfig, stores: Stores): Map<string, Problem> {
  const worst = new Map<string, Problem>();
  for (const { name } of config.piles) {
    const problems = storageNodesOf(config, name).flatMap((node) => problemOfNode(node, stores.get(node.name)) ?? []);
    const problem = problems.find(({ kind }) => kind !== 'empty-store') ?? problems[0];
    if (problem) worst.set(name, problem);
  }
  return worst;
}

/** The survey as it will be once the nodes have told their quorums what they have heard. */
export function withHearsay({ records, silent }: Survey, stores: Stores): Survey {
  const heard = [...stores.values()].flatMap((store) => store.heard ?? []);
  const told = [...records].map(
    ([name, record]) => [name, record.committed ? heard.reduce(catchUp, record) : record] as const,
  );
  return { records: new Map(told), silent };
}
