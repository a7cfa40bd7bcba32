import type { ClusterSpec } from '../../config/schema.js';
import { isUnderWay, type JobReport } from '../../controller/job-report.js';
import {
  type Automation,
  type ClusterConfig,
  disksOf,
  type NodeConfig,
  nodesOf,
  type ScheduledSwitchover,
  sidesOf,
  submodeOf,
} from '../../distconf/config.js';
import { levelOf, nodesToUpgrade } from '../../distconf/level.js';
import { headsOf } from '../../distconf/lineage.js';
import { WITNESS } from '../../distconf/quorum.js';
import { type StoreState, storeStateOf, withHeardConfigs } from '../../distconf/stores.js';
import { committedIn, headOf, splitBrainError, type Survey } from '../../distconf/survey.js';
import type { NodeTabletReport } from '../../node/report.js';
import type { Redundancy } from '../../piles/redundancy.js';
import { type PileState, stateOf, type Submode } from '../../piles/states.js';
import type { PilebridgeError } from '../../runtime/errors.js';
import { sum } from '../../runtime/tasks.js';
import { withAccusations } from '../nodes/accusations.js';
import type { Reports } from '../nodes/reports.js';
import { credentialProblems } from './credentials.js';
import {
  adviceFor,
  failedPiles,
  incompleteDisksOf,
  isLagging,
  jobProblems,
  jobsOf,
  lesserProblems,
  syncOf,
} from './diagnosis.js';
import {
  failoverProblems,
  stalenessProblem,
  withoutRefusers,
  witnessProblem,
  writeConcerns,
  writeFaultsIn,
} from './readiness.js';
import { cloneProblem, forkedStoreError, withWitnessReports } from './store-problems.js';

export interface NodeStatus {
  name: string;
  up: boolean;
  /** Both are null for a node that does not answer. */
  release: string | null;
  store: StoreState | null;
  /** Another process runs under its name, and is refused. */
  cloned: boolean;
  lagging: boolean;
  draining: boolean;
  /** Its shares of groups. */
  disks: number;
  incompleteDisks: number;
  controller: boolean;
  usedBytes: number | null;
  tablets: NodeTabletReport[];
}

export interface PileStatus {
  name: string;
  state: PileState;
  redundancy: Redundancy;
  /** Whether its quorum answers. */
  reachable: boolean;
  /** Why a controller cannot write to its quorum. */
  writeFault: string | null;
  /** The newest that its quorum or its nodes hold. Null if none of them answers. */
  generation: number | null;
  /** It is in sync and cannot do its part, which pauses service. */
  failed: boolean;
  submode: Submode | null;
  sync: JobReport | null;
  nodes: NodeStatus[];
}

export type VolumeStatus = NonNullable<NodeTabletReport['volume']> & { host: string };

export interface LinkStatus {
  piles: [string, string];
  /** Null if no node at either end answers. */
  up: boolean | null;
  /** Of recent disk requests across it. */
  roundTripMs: number | null;
}

export interface Status {
  health: 'ok' | 'degraded' | 'unavailable' | 'split-brain';
  generation: number;
  piles: PileStatus[];
  links: LinkStatus[];
  /** Null if the cluster has none. */
  witness: { reachable: boolean; rolledBack: boolean; writeFault: string | null } | null;
  /** The nodes that keep the level from rising: those of an older release, and those that do not answer. */
  format: { level: number; waitingFor: string[] };
  auto: Automation;
  scheduledSwitchover: ScheduledSwitchover | null;
  /** Those whose tablet runs. A replica in a pile that takes no writes is not listed. */
  volumes: VolumeStatus[];
  /** Those under way. */
  jobs: JobReport[];
  problems: string[];
  /** The command to run, or else what to do. */
  next: string | null;
}

function nodeStatus(config: ClusterConfig, node: NodeConfig, reports: Reports): NodeStatus {
  const { name, pile, draining } = node;
  const report = reports.get(name);
  return {
    name,
    up: Boolean(report),
    release: report?.version ?? null,
    store: storeStateOf(node, report),
    cloned: cloneProblem(name, reports) !== null,
    lagging: isLagging(config, reports, node),
    draining,
    disks: sidesOf(config, pile)
      .flatMap(disksOf)
      .filter((disk) => disk.node === name).length,
    incompleteDisks: incompleteDisksOf(config, node),
    controller: report?.controller ?? false,
    usedBytes: report?.usage.usedBytes ?? null,
    tablets: (report?.tablets ?? []).map(({ name: tablet, generation, damage }) => ({
      name: tablet,
      generation,
      damage,
    })),
  };
}

/** While a tablet moves, two nodes may report it. */
function volumesOf(reports: Reports): VolumeStatus[] {
  const all = [...reports.values()].flatMap(({ node, tablets }) =>
    tablets.map((tablet) => ({ ...tablet, host: node })),
  );
  const volumes = all
    .sort((left, right) => (left.generation ?? 0) - (right.generation ?? 0))
    .flatMap(({ volume, host }) =>
      volume ? { holder: null, barred: [], usedBytes: null, snapshots: [], overdue: false, ...volume, host } : [],
    );
  return [...new Map(volumes.map((volume) => [volume.name, volume])).values()].sort((left, right) =>
    left.name < right.name ? -1 : 1,
  );
}

function linkStatus(config: ClusterConfig, reports: Reports, piles: [string, string]): LinkStatus {
  const views = [...reports.values()].flatMap((report) => {
    const far = piles.find((pile) => pile !== report.pile);
    if (!piles.includes(report.pile) || far === undefined) return [];
    const up = nodesOf(config, far).some(({ name }) => !report.unreachable.includes(name));
    return { up, roundTripMs: up && report.tablets.length > 0 ? report.roundTripMs[far] : undefined };
  });
  const times = views.flatMap(({ roundTripMs }) => roundTripMs ?? []);
  return {
    piles,
    up: views.length === 0 ? null : views.some(({ up }) => up),
    roundTripMs: times.length === 0 ? null : Number((sum(times) / times.length).toFixed(2)),
  };
}

/** Nodes speak for a silent quorum, so there is a status while etcd is down. */
export function statusOf(
  spec: ClusterSpec,
  surveyed: Survey,
  reported: Reports,
): { status: Status; split: PilebridgeError | null } {
  const survey = withWitnessReports(withHeardConfigs(surveyed, reported), reported);
  // A node may lag behind its own quorum by a moment, even by an epoch, so it counts only where that is silent.
  const viewsOf = (pile: string): ClusterConfig[] => {
    const committed = survey.records.get(pile)?.committed;
    const own = [...reported.values()].filter((report) => report.pile === pile);
    return committed ? [committed] : headsOf(own.flatMap(({ heard, config }) => heard ?? config ?? []));
  };
  const asked = new Set([...reported.values()].map(({ pile }) => pile));
  const heads = headsOf([...committedIn(survey), ...[...asked].flatMap(viewsOf)]);
  const config = heads[0] ?? headOf(survey);
  const reports = withAccusations(config, reported);
  const split = heads.length > 1 ? splitBrainError(heads) : forkedStoreError(config, reports);
  const failed = failedPiles(config, reports, spec.settings.lagTimeout);

  const witness = survey.records.get(WITNESS);
  const problems = [
    ...[...failed].map(([pile, cause]) => `Service is paused, because pile ${pile} has failed: ${cause}.`),
    ...stalenessProblem(config, survey, reports, [...failed.keys()]),
    ...lesserProblems(config, survey, reports, failed),
    ...jobProblems(config, reports),
    ...witnessProblem(config, survey),
    ...writeConcerns(survey, reports).map(({ detail, hint }) => `${detail} ${hint}`),
    ...credentialProblems(spec, reports),
  ];
  if (problems.length === 0 && !split) problems.push(...failoverProblems(config, survey, reports));
  const writeFaultOf = (name: string): string | null =>
    writeFaultsIn(reports).find(({ quorum }) => quorum === name)?.cause ?? null;
  const piles = config.piles.map(({ name, state, redundancy }) => ({
    name,
    redundancy,
    // In a split brain each pile is shown as it sees itself.
    state: split ? stateOf((viewsOf(name)[0] ?? config).piles, name) : state,
    reachable: survey.records.has(name),
    writeFault: writeFaultOf(name),
    generation: viewsOf(name)[0]?.generation ?? null,
    failed: failed.has(name),
    submode: submodeOf(config, name),
    sync: syncOf(config, reports, name),
    nodes: nodesOf(config, name).map((node) => nodeStatus(config, node, reports)),
  }));
  const status: Status = {
    health: split ? 'split-brain' : failed.size > 0 ? 'unavailable' : problems.length > 0 ? 'degraded' : 'ok',
    generation: config.generation,
    piles,
    links: piles.flatMap(({ name }, index) =>
      piles.slice(index + 1).map((far) => linkStatus(config, reports, [name, far.name])),
    ),
    witness: config.witness && {
      reachable: Boolean(witness?.committed && !witness.rolledBack),
      rolledBack: Boolean(witness?.rolledBack),
      writeFault: writeFaultOf(WITNESS),
    },
    format: { level: levelOf(config), waitingFor: nodesToUpgrade(config, reports) },
    auto: config.auto,
    scheduledSwitchover: config.scheduled ?? null,
    volumes: volumesOf(reports),
    jobs: jobsOf(reports).filter(isUnderWay),
    problems: split ? [split.message] : problems,
    next: split ? split.hint : adviceFor(config, withoutRefusers(survey, reports), reports, [...failed.keys()]),
  };
  return { status, split };
}
