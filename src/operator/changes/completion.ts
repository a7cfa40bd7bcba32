import type { ClusterSpec } from '../../config/schema.js';
import type { JobReport } from '../../controller/job-report.js';
import { unknownOutcome } from '../../distconf/commit.js';
import { type ClusterConfig, nodesOf, pileOf } from '../../distconf/config.js';
import { newestFrom } from '../../distconf/lineage.js';
import type { EtcdQuorums } from '../../distconf/quorums.js';
import { deciderOf } from '../../distconf/record.js';
import { describeStates, isConnected, isInSync, type Pile, pileIn, stateOf } from '../../piles/states.js';
import { Deadline, sleep, systemClock } from '../../runtime/clock.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { LossError } from '../health/damage.js';
import { syncOf } from '../health/diagnosis.js';
import { askAdmin, askNodesOf, pollMsFor, REPORT_TIMEOUT_MS, type Reports } from '../nodes/reports.js';

/** How long a copy without a timeout may go without progress. */
export const STALL_MS = 60_000;

export interface Awaited {
  config: ClusterConfig;
  goal: Pile[];
  /** Null waits for as long as there is progress. */
  deadline: Deadline | null;
  onProgress?: ((sync: JobReport) => void) | undefined;
}

/** Whether nothing under way leads to the goal any more. */
function isLost(config: ClusterConfig, { name, state: wanted }: Pile): boolean {
  const state = stateOf(config.piles, name);
  if (wanted === 'PRIMARY') return state !== 'PROMOTED';
  if (wanted === 'SYNCHRONIZED') return state !== 'NOT_SYNCHRONIZED';
  return state !== 'SUSPENDED' && config.intent?.takedown !== name;
}

/** Why clients are not yet served under generation `since` or a later one. */
async function whyNotServing(
  spec: ClusterSpec,
  config: ClusterConfig,
  since: number,
  reports: Reports,
): Promise<string | null> {
  const connected = config.nodes.filter(({ pile }) => isConnected(stateOf(config.piles, pile)));
  const behind = connected.find(
    ({ name }) => reports.has(name) && (reports.get(name)?.config?.generation ?? 0) < since,
  );
  if (behind) return `node ${behind.name} has not adopted generation ${since}`;
  const unknown = connected.find(
    ({ name, pile, storeId }) => storeId === null && reports.get(name)?.empty && isInSync(stateOf(config.piles, pile)),
  );
  if (unknown) return `the store of node ${unknown.name} is not registered yet`;
  const node = nodesOf(config, deciderOf(config)).find(({ name }) => reports.has(name));
  const probe =
    node && (await askAdmin<{ reason: string | null }>(spec, node.admin, '/serving', 2 * REPORT_TIMEOUT_MS));
  return probe ? probe.reason : `no node of pile ${deciderOf(config)} answers`;
}

/** Waits until the controller has brought about the goal, and clients are served. */
export async function awaitCompletion(
  spec: ClusterSpec,
  quorums: EtcdQuorums,
  awaited: Awaited,
): Promise<ClusterConfig> {
  let { config } = awaited;
  let stall = new Deadline(systemClock, STALL_MS);
  let lastProgress = '';
  // Repairs may go on committing, and the nodes need not have caught up with those.
  let reached: number | undefined;
  /** The round of the sync that may have been under way before this wait, and so may name what has been mended. */
  let staleRound: number | undefined;
  for (;;) {
    const record = await quorums
      .get(deciderOf(config))
      .read(REPORT_TIMEOUT_MS)
      .catch(() => null);
    const reports = await askNodesOf(spec, config, (pile) => isConnected(stateOf(config.piles, pile)));
    config = newestFrom(
      config,
      [record?.value.committed, ...[...reports.values()].map((report) => report.config)].flatMap(
        (known) => known ?? [],
      ),
    );
    const open = awaited.goal.filter(({ name, state }) =>
      state === 'SYNCHRONIZED' ? !isInSync(stateOf(config.piles, name)) : stateOf(config.piles, name) !== state,
    );
    if (open.some((pile) => isLost(config, pile))) {
      const message = `The operation was interrupted at generation ${config.generation} (${describeStates(config.piles)}): ${config.reason}.`;
      throw new PilebridgeError('FAULT', message, 'Mend the cause, and run the command again.');
    }
    const sync = syncOf(config, reports, open[0]?.name ?? pileIn(config.piles, 'NOT_SYNCHRONIZED') ?? '');
    if (sync) awaited.onProgress?.(sync);
    if (sync?.refusal && open.some(({ name }) => name === sync.pile) && !pileOf(config, sync.pile).acceptLoss) {
      staleRound = Math.min(staleRound ?? Infinity, sync.refusal.rounds + 1);
      if (sync.refusal.rounds > staleRound) throw new LossError(sync.pile, sync.refusal.lost);
    }
    const why =
      open.length === 0
        ? await whyNotServing(spec, config, (reached ??= config.generation), reports)
        : sync?.state === 'paused'
          ? 'repair is paused'
          : (sync?.stall ?? `the states are ${describeStates(config.piles)}`);
    if (why === null) return config;
    if (open.length === 0 && why.includes('is damaged'))
      throw new PilebridgeError(
        'FAULT',
        `The change is made, but ${why}.`,
        'Run "pilebridge bucket salvage", or recover another pile.',
      );

    const progress = `${config.id} ${sync?.steps ?? 0}`;
    if (progress !== lastProgress) stall = new Deadline(systemClock, STALL_MS);
    lastProgress = progress;
    if ((awaited.deadline ?? stall).passed())
      throw unknownOutcome(`Generation ${config.generation} is committed, but the wait ran out: ${why}.`);
    await sleep(systemClock, pollMsFor(spec));
  }
}
