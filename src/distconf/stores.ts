import type { Scheme } from '../piles/redundancy.js';
import type { Problem } from '../piles/situation.js';
import { listed } from '../runtime/text.js';
import { type ClusterConfig, type GroupSide, type NodeConfig, nodesOf, schemeOf, sidesOf } from './config.js';
import { catchUp } from './record.js';
import type { Survey } from './survey.js';

const NAMED_CAUSES = 3;

export interface StoreFacts {
  storeId: string;
  empty: boolean;
  /** The highest format level that the node knows. Read it with `levelOf`. */
  level?: number;
  /** A committed config that takes the node's pile out of sync, and that its quorum may not know of. */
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

/** Whether a group can be read and recovered from those of its disks that are `usable`. */
export function isReadable(scheme: Scheme, { disks, salvage }: GroupSide, usable: (node: string) => boolean): boolean {
  const complete = disks.filter(({ fill }) => !fill);
  return (
    complete.filter(({ node }) => usable(node)).length >=
    (salvage ? Math.min(scheme.readQuorum, complete.length || 1) : scheme.readQuorum)
  );
}

/** Why some group of a pile lacks a quorum. A node's trouble that every group can bear is no problem of the pile. */
export function problemOfPile(
  config: ClusterConfig,
  pile: string,
  problemOf: (node: NodeConfig) => Problem | null,
): Problem | null {
  const scheme = schemeOf(config, pile);
  const problems = new Map(nodesOf(config, pile).map((node) => [node.name, problemOf(node)]));
  const usable = (node: string): boolean => !problems.get(node);
  const failing = sidesOf(config, pile).filter(
    (side) =>
      !isReadable(scheme, side, usable) ||
      side.disks.filter(({ node, fill }) => usable(node) && fill?.stage !== 'blank').length < scheme.writeQuorum,
  );
  if (failing.length === 0) return null;
  const fillable = ({ disks }: GroupSide): boolean =>
    disks.filter(({ node }) => usable(node) || problems.get(node)?.kind === 'empty-store').length >= scheme.writeQuorum;
  const worst = failing.find((side) => !fillable(side));
  const causes = (worst ? [worst] : failing).flatMap(({ disks }) =>
    disks.flatMap(({ node }) => problems.get(node) ?? []),
  );
  const detail =
    listed([...new Set(causes.map((cause) => cause.detail))].slice(0, NAMED_CAUSES)) ||
    'too many of its disks are still being rebuilt';
  return { kind: (worst && causes.find(({ kind }) => kind !== 'empty-store')?.kind) ?? 'empty-store', detail };
}

export function problemsOf(config: ClusterConfig, stores: Stores): Map<string, Problem> {
  return new Map(
    config.piles.flatMap(({ name }) => {
      const problem = problemOfPile(config, name, (node) => problemOfNode(node, stores.get(node.name)));
      return problem ? [[name, problem] as const] : [];
    }),
  );
}

/** The survey as it will be once the nodes have told their quorums what they have heard. */
export function withHearsay({ records, silent }: Survey, stores: Stores): Survey {
  const heard = [...stores.values()].flatMap((store) => store.heard ?? []);
  const told = [...records].map(
    ([name, record]) => [name, record.committed ? heard.reduce(catchUp, record) : record] as const,
  );
  return { records: new Map(told), silent };
}
