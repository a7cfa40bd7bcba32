import type { Incompleteness } from '../disk/disk.js';
import type { Distrust } from '../disk/runs/run-ledger.js';
import type { Scheme } from '../piles/redundancy.js';
import { isRefillable, type Problem } from '../piles/situation.js';
import { isConnected } from '../piles/states.js';
import { listed } from '../runtime/text.js';
import {
  type ClusterConfig,
  type GroupSide,
  incarnationOf,
  type NodeConfig,
  nodesOf,
  schemeOf,
  sidesOf,
} from './config.js';
import { levelOf } from './level.js';
import { catchUp } from './record.js';
import type { Survey } from './survey.js';

const NAMED_CAUSES = 3;

export interface StoreFacts {
  storeId: string;
  empty: boolean;
  /** The highest format level that the node knows. Read it with `levelOf`. */
  level?: number;
  /** Why the store serves no group, with the id that it had. `storeId` is then the id that a refill would register. */
  distrust?: (Distrust & { storeId: string }) | null;
  incomplete?: Incompleteness | null;
  /** Which of its volumes' files are lost, until their tablets have taken note. */
  lostRows?: string | null;
  /** Why the cluster no longer counts on the node, if it has heard so. */
  removed?: string | null;
  /** A committed config that takes the node's pile out of sync, and that the pile's etcd may not know of. */
  heard?: ClusterConfig | null;
}

/** What each node that answers says of its store. */
export type Stores = ReadonlyMap<string, StoreFacts>;

export const STORE_STATES = ['sound', 'empty', 'foreign', 'rolled-back', 'damaged'] as const;
export type StoreState = (typeof STORE_STATES)[number];

function describeDistrust(node: string, { kind, cause }: Distrust): string {
  const what = {
    'rolled-back': 'is rolled back',
    damaged: 'is damaged',
    diverged: 'has a history of its own, and may have writes that no other has',
  }[kind];
  return `the store of node ${node} ${what} (${cause})`;
}

export function problemOfNode(node: NodeConfig, store: StoreFacts | undefined): Problem | null {
  if (!store) return { kind: 'down', detail: `node ${node.name} does not answer` };
  const { storeId, distrust, removed } = store;
  if (removed) return { kind: 'foreign-store', detail: removed };
  // A pardon for the id that a distrusted store offers is about to be adopted.
  const pardoned = storeId !== node.storeId && storeId === incarnationOf(node);
  if (distrust?.storeId === node.storeId && !pardoned) {
    const kind = distrust.kind === 'diverged' ? 'diverged-store' : 'distrusted-store';
    return { kind, detail: describeDistrust(node.name, distrust), ...(distrust.fork && { forked: true }) };
  }
  if (pardoned || storeId === node.storeId || (store.empty && node.storeId === null)) return null;
  return store.empty
    ? { kind: 'empty-store', detail: `node ${node.name} has lost its data` }
    : { kind: 'foreign-store', detail: `node ${node.name} runs on a data folder that is not its registered one` };
}

/**
 * Whether the controller refills such a store of a pile that serves on. One with a history of its own may hold the only
 * copy of it, unless its groups have redundancy.
 */
export function isRefilledInPlace(config: ClusterConfig, pile: string, problem: Problem): boolean {
  return isRefillable(problem) || (problem.kind === 'diverged-store' && schemeOf(config, pile).width > 1);
}

/** Why a store that serves may lack data until it has been refilled. */
export function incompletenessOf(node: NodeConfig, store: StoreFacts | undefined): string | null {
  const cause = store?.incomplete?.cause ?? store?.lostRows;
  return cause ? describeDistrust(node.name, { kind: 'damaged', cause }) : null;
}

export function storeStateOf(node: NodeConfig, store: StoreFacts | undefined): StoreState | null {
  if (!store) return null;
  const kind = problemOfNode(node, store)?.kind;
  if (kind === undefined) return incompletenessOf(node, store) ? 'damaged' : 'sound';
  if (kind === 'empty-store') return 'empty';
  if (kind === 'foreign-store') return 'foreign';
  return store.distrust?.kind === 'damaged' ? 'damaged' : 'rolled-back';
}

/** Whether a group can be read and recovered from those of its disks that are `usable`. */
export function isReadable(scheme: Scheme, { disks, salvage }: GroupSide, usable: (node: string) => boolean): boolean {
  const complete = disks.filter(({ fill }) => !fill);
  return (
    complete.filter(({ node }) => usable(node)).length >=
    (salvage ? Math.min(scheme.readQuorum, complete.length || 1) : scheme.readQuorum)
  );
}

/** Why some group of a pile lacks a quorum of disks. A node's trouble that every group can bear does not count. */
export function problemOfPile(
  config: ClusterConfig,
  pile: string,
  problemOf: (node: NodeConfig) => Problem | null,
): Problem | null {
  const scheme = schemeOf(config, pile);
  const problems = new Map(nodesOf(config, pile).map((node) => [node.name, problemOf(node)]));
  const forked = [...problems.values()].find((problem) => problem?.forked);
  if (forked) return forked;
  const usable = (node: string): boolean => !problems.get(node);
  const failing = sidesOf(config, pile).filter(
    (side) =>
      !isReadable(scheme, side, usable) ||
      side.disks.filter(({ node, fill }) => usable(node) && fill?.stage !== 'blank').length < scheme.writeQuorum,
  );
  if (failing.length === 0) return null;
  const fillable = ({ disks }: GroupSide): boolean =>
    disks.filter(({ node }) => usable(node) || isRefillable(problems.get(node))).length >= scheme.writeQuorum;
  const worst = failing.find((side) => !fillable(side));
  const causes = (worst ? [worst] : failing).flatMap(({ disks }) =>
    disks.flatMap(({ node }) => problems.get(node) ?? []),
  );
  const detail =
    listed([...new Set(causes.map((cause) => cause.detail))].slice(0, NAMED_CAUSES)) ||
    'too many of its disks are still being rebuilt';
  const first = (wanted: Problem['kind']): Problem | undefined => causes.find(({ kind }) => kind === wanted);
  const cause = worst
    ? (first('diverged-store') ?? causes.find((one) => !isRefillable(one)))
    : first('distrusted-store');
  return { kind: cause?.kind ?? 'empty-store', detail };
}

export function problemsOf(config: ClusterConfig, stores: Stores): Map<string, Problem> {
  return new Map(
    config.piles.flatMap(({ name, state }) => {
      const outdated = nodesOf(config, name)
        .map((node) => node.name)
        .filter((node) => !isConnected(state) && levelOf(stores.get(node) ?? config) < levelOf(config));
      const problem: Problem | null =
        outdated.length > 0
          ? { kind: 'outdated', detail: `node ${listed(outdated)} does not know format level ${levelOf(config)}` }
          : problemOfPile(config, name, (node) => problemOfNode(node, stores.get(node.name)));
      return problem ? [[name, problem] as const] : [];
    }),
  );
}

/** Whether a group has a read quorum of stores that answer, and of which nothing bad is known. */
export function isSound(config: ClusterConfig, side: GroupSide, stores: Stores): boolean {
  const sound = nodesOf(config, side.pile).filter((node) => storeStateOf(node, stores.get(node.name)) === 'sound');
  return isReadable(schemeOf(config, side.pile), side, (node) => sound.some(({ name }) => name === node));
}

/** The piles in which some group has no read quorum without an incomplete store. */
export function incompletePilesOf(config: ClusterConfig, stores: Stores): Map<string, string> {
  return new Map(
    config.piles.flatMap(({ name }) => {
      const [cause] = nodesOf(config, name).flatMap((node) => incompletenessOf(node, stores.get(node.name)) ?? []);
      const lacking = cause !== undefined && sidesOf(config, name).some((side) => !isSound(config, side, stores));
      return lacking ? [[name, cause] as const] : [];
    }),
  );
}

/** The survey as it will be once the nodes have told their etcd quorums what they have heard. */
export function withHeardConfigs({ records, silent }: Survey, stores: Stores): Survey {
  const heard = [...stores.values()].flatMap((store) => store.heard ?? []);
  const told = [...records].map(
    ([name, record]) => [name, record.committed ? { ...record, ...heard.reduce(catchUp, record) } : record] as const,
  );
  return { records: new Map(told), silent };
}
