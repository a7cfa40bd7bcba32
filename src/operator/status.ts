import type { ClusterSpec } from '../config/schema.js';
import { assess } from '../distconf/assess.js';
import { type ClusterConfig, nodesOf, submodeOf } from '../distconf/config.js';
import { headsOf } from '../distconf/lineage.js';
import { problemOfNode, problemsOf, withHearsay } from '../distconf/stores.js';
import { committedIn, headOf, splitBrainError, type Survey } from '../distconf/survey.js';
import type { SyncReport } from '../controller/syncs.js';
import type { Operation } from '../piles/situation.js';
import { isConnected, isInSync, leaderOf, type PileState, pilesWhere, stateOf, type Submode } from '../piles/states.js';
import { PilebridgeError } from '../runtime/errors.js';
import type { TabletReport } from '../tablets/host.js';
import type { Reports } from './nodes.js';

export interface NodeStatus {
  name: string;
  up: boolean;
  lagging: boolean;
  controller: boolean;
  usedBytes: number | null;
  tablets: TabletReport[];
}

export interface PileStatus {
  name: string;
  state: PileState;
  /** Whether its quorum answers. */
  reachable: boolean;
  submode: Submode | null;
  sync: SyncReport | null;
  nodes: NodeStatus[];
}

export interface Status {
  health: 'ok' | 'degraded' | 'unavailable' | 'split-brain';
  generation: number;
  piles: PileStatus[];
  problems: string[];
  /** The command to run, or else what to do. */
  next: string | null;
}

export function syncOf(config: ClusterConfig, reports: Reports, pile: string): SyncReport | null {
  const syncId = config.piles.find(({ name }) => name === pile)?.syncId;
  return [...reports.values()].flatMap(({ syncs }) => syncs).find((sync) => sync.syncId === syncId) ?? null;
}

/** The in-sync piles that the serving side cannot use, and why. Any one of them pauses service. */
function failedPiles(config: ClusterConfig, reports: Reports): Map<string, string> {
  const problems = problemsOf(config, reports);
  const waits = nodesOf(config, leaderOf(config.piles)).flatMap(({ name }) => reports.get(name)?.waits ?? []);
  return new Map(
    pilesWhere(config.piles, isInSync).flatMap((pile) => {
      const cause =
        problems.get(pile)?.detail ?? waits.find((wait) => wait.pile === pile && wait.waitedMs > 2000)?.cause;
      return cause === undefined ? [] : [[pile, cause] as const];
    }),
  );
}

function lesserProblems(
  config: ClusterConfig,
  survey: Survey,
  reports: Reports,
  failed: Map<string, string>,
): string[] {
  return config.piles.flatMap(({ name, state }) => {
    const stall = syncOf(config, reports, name)?.stall;
    const ofNodes = nodesOf(config, name).flatMap((node) => {
      const report = reports.get(node.name);
      const problem = failed.has(name) ? null : problemOfNode(node, report);
      const cut = config.nodes.filter(
        (peer) =>
          report?.unreachable.includes(peer.name) &&
          reports.has(peer.name) &&
          isConnected(stateOf(config.piles, peer.pile)),
      );
      return [
        ...(problem ? [`In pile ${name}, ${problem.detail}.`] : []),
        ...(report && !report.hasQuorum && survey.records.has(name)
          ? [`Node ${node.name} cannot reach the etcd of its pile.`]
          : []),
        ...(report?.full ? [`The disk of node ${node.name} is full. Delete objects or add space.`] : []),
        ...(isConnected(state) ? cut.map((peer) => `Node ${node.name} cannot reach node ${peer.name}.`) : []),
        ...(report?.tablets ?? []).flatMap((tablet) =>
          tablet.damage ? `The tablet of ${tablet.name} is stopped: ${tablet.damage}.` : [],
        ),
      ];
    });
    return [
      ...(state === 'PRIMARY' || state === 'SYNCHRONIZED' ? [] : [`Pile ${name} is ${state}.`]),
      ...(survey.silent.has(name)
        ? [`The etcd of pile ${name} does not answer: ${survey.silent.get(name) ?? ''}.`]
        : []),
      ...(stall ? [`The sync of pile ${name} is stalled: ${stall}.`] : []),
      ...ofNodes,
    ];
  });
}

/** Offers a command only if the planner would let it through now. */
function adviceFor(config: ClusterConfig, survey: Survey, reports: Reports, failed: string[]): string | null {
  const offer = (operation: Operation, command: string): string => {
    try {
      assess(survey, config, reports, operation);
      return `pilebridge ${command}`;
    } catch (error) {
      if (error instanceof PilebridgeError) return `${error.message} ${error.hint}`;
      throw error;
    }
  };
  if (failed.length > 0) {
    const newPrimary = [leaderOf(config.piles), ...pilesWhere(config.piles, isInSync)].find(
      (name) => !failed.includes(name),
    );
    const flags = [...failed.map((name) => `--pile ${name}`), ...(newPrimary ? [`--new-primary ${newPrimary}`] : [])];
    return offer({ kind: 'failover', piles: failed, newPrimary }, `failover ${flags.join(' ')}`);
  }
  const [pile] = pilesWhere(config.piles, (state) => state === 'DISCONNECTED' || state === 'NOT_SYNCHRONIZED');
  return pile === undefined ? null : offer({ kind: 'rejoin', pile }, `rejoin --pile ${pile}`);
}

/** Nodes count as witnesses of the config too, so there is a status while etcd is down. */
export function statusOf(
  spec: ClusterSpec,
  survey: Survey,
  reports: Reports,
): { status: Status; split: PilebridgeError | null } {
  const committed = committedIn(withHearsay(survey, reports));
  // A node may lag behind its own quorum by a moment, even by an epoch, so it counts only where that is silent.
  const spokenFor = spec.piles.filter(({ name }) => !survey.records.get(name)?.committed).flatMap(({ nodes }) => nodes);
  const heads = headsOf([
    ...committed,
    ...spokenFor.flatMap(({ name }) => reports.get(name)?.heard ?? reports.get(name)?.config ?? []),
  ]);
  const config = heads[0] ?? headOf(survey);
  const split = heads.length > 1 ? splitBrainError(heads) : null;
  const failed = failedPiles(config, reports);
  const problems = [
    ...[...failed].map(([pile, cause]) => `Service is paused, because pile ${pile} has failed: ${cause}.`),
    ...lesserProblems(config, survey, reports, failed),
  ];
  const piles = config.piles.map(({ name, state }) => ({
    name,
    // In a split brain each pile is shown as it sees itself.
    state: split ? stateOf((survey.records.get(name)?.committed ?? config).piles, name) : state,
    reachable: survey.records.has(name),
    submode: submodeOf(config, name),
    sync: syncOf(config, reports, name),
    nodes: nodesOf(config, name).map((node) => {
      const report = reports.get(node.name);
      // Without redundancy inside a pile no node may lag: the pile fails instead.
      return {
        name: node.name,
        up: Boolean(report),
        lagging: false,
        controller: report?.controller ?? false,
        usedBytes: report?.usage.usedBytes ?? null,
        tablets: report?.tablets ?? [],
      };
    }),
  }));
  const health = split ? 'split-brain' : failed.size > 0 ? 'unavailable' : problems.length > 0 ? 'degraded' : 'ok';
  const next = split ? split.hint : adviceFor(config, survey, reports, [...failed.keys()]);
  return {
    status: { health, generation: config.generation, piles, problems: split ? [split.message] : problems, next },
    split,
  };
}
