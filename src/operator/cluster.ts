import { hostname } from 'node:os';
import { loadClusterFile } from '../config/cluster-file.js';
import type { ClusterSpec } from '../config/schema.js';
import type { SyncReport } from '../controller/syncs.js';
import type { Assessment } from '../distconf/assess.js';
import { type ClusterConfig, pileOf } from '../distconf/config.js';
import { Distconf } from '../distconf/distconf.js';
import { type HistoryEntry, historyEntryOf } from '../distconf/history.js';
import { openQuorums } from '../distconf/open.js';
import type { Quorums } from '../distconf/quorums.js';
import { headOf, needsConnected } from '../distconf/survey.js';
import { pilesNamedBy, requireKnownPile } from '../piles/planner.js';
import type { Operation } from '../piles/situation.js';
import { isConnected, isInSync, leaderOf, type Pile, type PileState, stateOf } from '../piles/states.js';
import { Deadline, sleep, systemClock } from '../runtime/clock.js';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { systemRandom } from '../runtime/random.js';
import { awaitCompletion } from './completion.js';
import { askNodes, REPORT_TIMEOUT_MS } from './nodes.js';
import { type Status, statusOf } from './status.js';
import type { Wiped } from './wipe.js';

const DEFAULT_TIMEOUT_MS = 30_000;
const WAIT_POLL_MS = 100;

export interface ChangeOptions {
  dryRun?: boolean | undefined;
  expectGeneration?: number | undefined;
  reason?: string | undefined;
  timeoutMs?: number | undefined;
  /** False returns after the first commit. */
  wait?: boolean | undefined;
  onPlan?: (plan: ChangeResult) => void;
  onProgress?: (sync: SyncReport) => void;
}

export interface ChangeResult {
  changed: boolean;
  /** After a dry run: the present generation, with the states that the operation would end in. */
  generation: number;
  piles: Pile[];
  warnings: string[];
  copiedBytes?: number;
}

const statesOf = (piles: readonly Pile[]): Pile[] => piles.map(({ name, state }) => ({ name, state }));
const actor = (): string => `${process.env['USER'] ?? `uid ${process.getuid?.() ?? ''}`}@${hostname()}`;

function lossReport(parent: ClusterConfig, pile: string): string[] {
  const { state, partial } = pileOf(parent, pile);
  return [
    isInSync(state)
      ? `Pile ${pile} is ${state} as far as can be seen, so a plain failover may do. Whatever was written without it is lost.`
      : `Pile ${pile} is ${state} at generation ${parent.generation}. Every write acknowledged since it left sync is lost, and deleted objects may be back.`,
    ...(partial ? [`Pile ${pile} was in the middle of a sync. Buckets that miss data will stay stopped.`] : []),
    'This starts a new data epoch. Every other pile is a split brain until it is wiped and rejoined.',
  ];
}

function previewOf({ parent, plan }: Pick<Assessment, 'parent' | 'plan'>): ChangeResult {
  const moved = plan.goal.some(({ state }) => state === 'PRIMARY');
  const piles = plan.piles.map(({ name, state }) => ({
    name,
    state:
      plan.goal.find((pile) => pile.name === name)?.state ?? (moved && state === 'DEMOTED' ? 'SYNCHRONIZED' : state),
  }));
  const warnings = [...(plan.forced ? lossReport(parent, leaderOf(plan.piles)) : []), ...plan.warnings];
  return { changed: plan.changed, generation: parent.generation, piles, warnings };
}

/** The operator's view of one cluster. Failures are thrown as `PilebridgeError`. */
export class Cluster {
  readonly #quorums: Quorums;
  readonly #distconf: Distconf;

  constructor(readonly spec: ClusterSpec) {
    this.#quorums = openQuorums(spec, systemClock);
    this.#distconf = new Distconf(this.#quorums, systemClock, systemRandom);
  }

  static async open(clusterFile: string): Promise<Cluster> {
    return new Cluster(await loadClusterFile(clusterFile));
  }

  async init(): Promise<ChangeResult> {
    const { config, changed } = await this.#distconf.create(
      this.spec,
      { actor: actor(), reason: 'init' },
      DEFAULT_TIMEOUT_MS,
    );
    return { changed, generation: config.generation, piles: statesOf(config.piles), warnings: [] };
  }

  async list(): Promise<{ generation: number; piles: Pile[] }> {
    const { generation, piles } = headOf(
      await this.#quorums.survey({ timeoutMs: REPORT_TIMEOUT_MS, needs: needsConnected }),
    );
    return { generation, piles: statesOf(piles) };
  }

  /** A split brain is returned beside the status, not thrown. */
  async status(): Promise<{ status: Status; split: PilebridgeError | null }> {
    const [survey, reports] = await Promise.all([
      this.#quorums.survey({ timeoutMs: REPORT_TIMEOUT_MS }),
      askNodes(this.spec),
    ]);
    return statusOf(this.spec, survey, reports);
  }

  async history(): Promise<HistoryEntry[]> {
    const survey = await this.#quorums.survey({ timeoutMs: REPORT_TIMEOUT_MS, needs: needsConnected });
    const head = headOf(survey);
    return [...(await this.#quorums.historySource(head, survey.records.keys())(0)), historyEntryOf(head)];
  }

  async wait(
    pile: string,
    state: PileState,
    timeoutMs = DEFAULT_TIMEOUT_MS,
  ): Promise<{ generation: number; piles: Pile[] }> {
    requireKnownPile(this.spec.piles, pile);
    const deadline = new Deadline(systemClock, timeoutMs);
    for (;;) {
      let found: string;
      try {
        const listing = await this.list();
        if (stateOf(listing.piles, pile) === state) return listing;
        found = `It is ${stateOf(listing.piles, pile)}.`;
      } catch (error) {
        if (!hasCode(error, 'UNREACHABLE')) throw error;
        found = messageOf(error);
      }
      if (deadline.passed())
        throw new PilebridgeError(
          'TIMEOUT',
          `Pile ${pile} did not become ${state} in time. ${found}`,
          '"pilebridge status" shows what it waits for.',
        );
      await sleep(systemClock, WAIT_POLL_MS);
    }
  }

  /** Changes pile states, and by default waits until the end state is reached and clients are served. */
  async change(operation: Operation, options: ChangeOptions = {}): Promise<ChangeResult> {
    const { spec } = this;
    const named = pilesNamedBy(operation);
    for (const name of named) requireKnownPile(spec.piles, name);
    const timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    const deadline =
      operation.kind === 'rejoin' && options.timeoutMs === undefined ? null : new Deadline(systemClock, timeoutMs);
    const forceful = operation.kind === 'failover' && operation.force === true;
    let preview: ChangeResult | undefined;
    const { config, plan } = await this.#distconf.change({
      operation,
      actor: actor(),
      reason: options.reason ?? [operation.kind, ...named].join(' '),
      timeoutMs,
      dryRun: options.dryRun,
      expectGeneration: options.expectGeneration,
      stores: ({ piles }, abandoned) =>
        askNodes(
          spec,
          (pile) =>
            !abandoned.includes(pile) && (forceful || named.includes(pile) || isConnected(stateOf(piles, pile))),
          2 * REPORT_TIMEOUT_MS,
        ),
      onPlan: (assessment) => {
        const first = preview === undefined;
        preview = previewOf(assessment);
        if (first) options.onPlan?.(preview);
      },
    });
    const { changed, warnings, piles } = (plan.changed && preview) || previewOf({ parent: config, plan });
    const done =
      options.dryRun || options.wait === false
        ? config
        : await awaitCompletion(spec, this.#quorums, {
            config,
            goal: plan.goal,
            deadline,
            onProgress: options.onProgress,
          });
    const result = {
      changed,
      generation: done.generation,
      piles: options.dryRun ? piles : statesOf(done.piles),
      warnings,
    };
    if (operation.kind !== 'rejoin') return result;
    return {
      ...result,
      copiedBytes: done === config || plan.goal.length === 0 ? 0 : pileOf(done, operation.pile).copiedBytes,
    };
  }

  async wipe(pile: string, options: ChangeOptions = {}): Promise<ChangeResult> {
    requireKnownPile(this.spec.piles, pile);
    const { wipePile } = await import('./wipe.js');
    const resultOf = ({ survivor, changed, warnings }: Wiped): ChangeResult => ({
      changed,
      generation: survivor.generation,
      piles: statesOf(survivor.piles),
      warnings,
    });
    return resultOf(
      await wipePile(this.spec, this.#quorums, pile, options, (plan) => options.onPlan?.(resultOf(plan))),
    );
  }

  close(): void {
    this.#quorums.close();
  }
}
