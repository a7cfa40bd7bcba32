import { hostname } from 'node:os';
import { loadClusterFile } from '../config/cluster-file.js';
import type { ClusterSpec } from '../config/schema.js';
import type { Assessment } from '../distconf/assess.js';
import { type ClusterConfig, type CopyControl, pileOf } from '../distconf/config.js';
import { Distconf } from '../distconf/distconf.js';
import { type HistoryEntry, historyEntryOf } from '../distconf/history.js';
import { finishUpgrade, requireHighestLevel } from '../distconf/level.js';
import { openQuorum, openQuorums } from '../distconf/open.js';
import { withWitnessChecked } from '../distconf/pulse.js';
import { type EtcdQuorum, WITNESS } from '../distconf/quorum.js';
import { type EtcdQuorums, STEP_TIMEOUT_MS } from '../distconf/quorums.js';
import { reconcile } from '../distconf/reconcile.js';
import { headOf, needsConnected } from '../distconf/survey.js';
import { pilesNamedBy, requireKnownPile } from '../piles/planner.js';
import type { Operation } from '../piles/situation.js';
import { isConnected, type Pile, pileIn, type PileState, stateOf } from '../piles/states.js';
import { Deadline, sleep, systemClock } from '../runtime/clock.js';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { systemRandom } from '../runtime/random.js';
import { checkApply, requireApplied } from './changes/apply.js';
import { type ChangeOptions, type ChangeResult, previewOf, statesOf } from './changes/change.js';
import { awaitCompletion } from './changes/completion.js';
import { asPlanned, controllingCopies, draining, type Edit, pausingAuto } from './changes/edits.js';
import { livePrimaryWarnings } from './changes/forcing.js';
import {
  awaitDrain,
  type Following,
  lostInSync,
  type RepairStatus,
  repairStatus,
  type Verified,
  verify,
} from './changes/jobs.js';
import { checkAhead, scheduling, unscheduling } from './changes/schedule.js';
import { askStores } from './changes/stores.js';
import type { Wiped } from './changes/wipe.js';
import { syncOf } from './health/diagnosis.js';
import type { Check } from './health/check.js';
import type { Overview } from './health/monitor.js';
import { type Status, statusOf } from './health/status.js';
import type { HookCall, HookOptions } from './hook/hook.js';
import { askNodesOf, askNodes, REPORT_TIMEOUT_MS, withReports } from './nodes/reports.js';

const DEFAULT_TIMEOUT_MS = 30_000;
const WAIT_POLL_MS = 100;

const actor = (): string => `${process.env['USER'] ?? `uid ${process.getuid?.() ?? ''}`}@${hostname()}`;

interface Accepting {
  amend: (draft: ClusterConfig) => void;
  /** What the sync under way has met. */
  known: string[];
  warnings: string[];
  underWay: boolean;
  committed: boolean;
}

/** The operator's view of one cluster. Failures are thrown as `PilebridgeError`. */
export class Cluster {
  readonly #quorums: EtcdQuorums;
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
    const [survey, reports] = await withReports(
      this.spec,
      this.#quorums
        .survey({ timeoutMs: REPORT_TIMEOUT_MS })
        .then((survey) => withWitnessChecked(this.#quorums, survey, REPORT_TIMEOUT_MS)),
    );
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
    await this.#requireKnown([pile]);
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
    await this.#requireKnown(named);
    const dropped = operation.kind === 'cancel-switchover' && (await this.#dropSchedule(operation.newPrimary, options));
    if (dropped) return dropped;
    const timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    const deadline =
      operation.kind === 'rejoin' && options.timeoutMs === undefined ? null : new Deadline(systemClock, timeoutMs);

    const accepting =
      operation.kind === 'rejoin' && options.acceptLoss ? await this.#acceptLoss(operation.pile, options) : null;

    let preview: ChangeResult | undefined;
    let alive: string[] = [];
    const stores = askStores(spec, operation);
    const { config, plan } = await this.#distconf.change({
      operation,
      ...(accepting && { amend: accepting.amend }),
      actor: actor(),
      reason: options.reason ?? [operation.kind, ...named].join(' '),
      timeoutMs,
      dryRun: options.dryRun,
      expectGeneration: accepting?.committed ? undefined : options.expectGeneration,
      stores: async (head, abandoned) => {
        if (operation.kind === 'rejoin') await requireApplied(spec, head, operation.pile);
        const [found, warnings] = await Promise.all([
          stores(head, abandoned),
          livePrimaryWarnings(spec, operation, head, abandoned),
        ]);
        alive = warnings;
        return found;
      },
      onPlan: (assessment) => {
        const first = preview === undefined;
        preview = previewOf(assessment);
        preview.warnings = [...alive, ...preview.warnings, ...(accepting?.warnings ?? [])];
        if (first) options.onPlan?.(preview);
      },
    });
    const { changed, warnings, piles } = (plan.changed && preview) || previewOf({ parent: config, plan });
    if (options.dryRun && changed) warnings.unshift(...alive);
    if (!options.dryRun) options.onCommit?.(plan.goal);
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
      changed: changed || Boolean(accepting?.underWay),
      generation: done.generation,
      piles: options.dryRun ? piles : statesOf(done.piles),
      warnings: accepting?.underWay ? [...warnings, ...accepting.warnings] : warnings,
    };
    if (operation.kind !== 'rejoin') return result;
    const synced = done !== config && plan.goal.length > 0;
    return {
      ...result,
      copiedBytes: synced ? pileOf(done, operation.pile).copiedBytes : 0,
      ...(accepting && {
        lost: synced ? await lostInSync(spec, pileOf(config, operation.pile).syncId, accepting.known) : [],
      }),
    };
  }

  /** Has the controller start a switchover at a time, if the same checks pass then. It replaces any earlier schedule. */
  async scheduleSwitchover(newPrimary: string, at: Date, options: ChangeOptions = {}): Promise<ChangeResult> {
    checkAhead(at, systemClock.wallMs());
    const [reports, warnings] = await Promise.all([
      askNodes(this.spec),
      this.change({ kind: 'switchover', newPrimary }, { dryRun: true }).then(
        ({ changed }) => (changed ? [] : [`Pile ${newPrimary} is the primary now.`]),
        (error: unknown) => {
          if (!hasCode(error, 'REFUSED', 'UNREACHABLE')) throw error;
          return [`It would be refused now. ${messageOf(error)}`];
        },
      ),
    ]);
    const onPlan = (plan: ChangeResult): void => options.onPlan?.({ ...plan, warnings });
    return { ...(await this.#edit({ ...options, onPlan }, scheduling(newPrimary, at, actor(), reports))), warnings };
  }

  /** Without `force`, only while the other piles are seen to hold everything. */
  async wipe(pile: string, options: ChangeOptions & { force?: boolean | undefined } = {}): Promise<ChangeResult> {
    requireKnownPile(this.spec.piles, pile);
    const { wipePile } = await import('./changes/wipe.js');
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

  /**
   * Makes the cluster agree with its file: piles, nodes, pools, the witness and automatic failover. Without `force`, it
   * drops a copy only while the piles in sync are seen to hold everything.
   */
  async apply(options: ChangeOptions & { force?: boolean | undefined } = {}): Promise<ChangeResult> {
    const { spec } = this;
    const open = (name: string, etcd: string[]): EtcdQuorum => openQuorum(spec, name, etcd, systemClock);
    const result = await this.#edit(
      options,
      (draft) => reconcile(draft, spec).differences,
      (head) => checkApply({ spec, open, random: systemRandom, force: options.force }, head),
    );
    if (!result.changed || options.dryRun) return result;
    const survey = await this.#quorums.survey({
      timeoutMs: STEP_TIMEOUT_MS,
      needs: (name, newest) => name === WITNESS || needsConnected(name, newest),
    });
    const config = headOf(survey);
    await this.#quorums.spread(config, survey);
    const deadline = new Deadline(systemClock, options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
    if (options.wait !== false) await awaitCompletion(this.spec, this.#quorums, { config, goal: [], deadline });
    return result;
  }

  /** Raises the format level without waiting for DISCONNECTED piles. */
  async finishUpgrade(options: ChangeOptions = {}): Promise<ChangeResult> {
    const reports = await askNodes(this.spec);
    return this.#edit(options, (draft) => finishUpgrade(draft, reports));
  }

  /** While paused, no pile is disconnected or rejoined automatically, except a failing one that is out of sync. */
  pauseAuto(paused: boolean, options: ChangeOptions = {}): Promise<ChangeResult> {
    return this.#edit(options, pausingAuto(paused));
  }

  /** Pauses, resumes, aborts, throttles or prioritises the copy machines of all piles. */
  async controlRepair(control: Partial<CopyControl>, options: ChangeOptions = {}): Promise<ChangeResult> {
    return this.#edit(options, controllingCopies(control));
  }

  repairStatus(): Promise<RepairStatus> {
    return repairStatus(this.spec, this.#quorums);
  }

  /** Moves all data and tablets off a node, and by default waits for that. */
  async drain(node: string, options: ChangeOptions & { cancel?: boolean | undefined } = {}): Promise<ChangeResult> {
    const result = await this.#edit(options, draining(node, !options.cancel));
    if (options.cancel || options.dryRun || options.wait === false) return result;
    return { ...result, generation: (await awaitDrain(this.spec, this.#quorums, node, options)).generation };
  }

  /** Compares all copies in all in-sync piles, and with `repair` mends the wrong ones. */
  verify(options: Following & { repair?: boolean | undefined } = {}): Promise<Verified> {
    return verify(this.spec, this.#quorums, options.repair ?? false, options);
  }

  async doctor(): Promise<Check[]> {
    return (await import('./health/doctor.js')).examine(this.spec, this.#quorums);
  }

  /** Yields an overview on every change, and about twice a second, whatever fails. */
  async *watch(signal?: AbortSignal): AsyncGenerator<Overview> {
    yield* (await import('./health/monitor.js')).watchCluster(this.spec, this.#quorums, signal);
  }

  /** Calls a program with the pile's role, at the start and after each change, and yields each call that has ended. */
  async *hook(pile: string, program: string, options: HookOptions = {}): AsyncGenerator<HookCall> {
    await this.#requireKnown([pile]);
    yield* (await import('./hook/hook.js')).runHook(this.spec, this.#quorums, { ...options, pile, program });
  }

  close(): void {
    this.#quorums.close();
  }

  /** Null if there is no schedule to drop, as when its switchover has started, even in the middle of this. */
  async #dropSchedule(newPrimary: string | undefined, options: ChangeOptions): Promise<ChangeResult | null> {
    const { scheduled, piles } = await this.#head();
    if (!scheduled || pileIn(piles, 'PROMOTED')) return null;
    let last: string[] = [];
    const result = await this.#edit(options, (draft) => (last = unscheduling(newPrimary)(draft)));
    return last.length > 0 ? result : null;
  }

  /** The cluster may have piles that an outdated file lacks. */
  async #requireKnown(names: string[]): Promise<void> {
    if (names.every((name) => this.spec.piles.some((pile) => pile.name === name))) return;
    const { piles } = await this.list().catch(() => this.spec);
    for (const name of names) requireKnownPile(piles, name);
  }

  async #head(): Promise<ClusterConfig> {
    return headOf(await this.#quorums.survey({ timeoutMs: STEP_TIMEOUT_MS, needs: needsConnected }));
  }

  /** `check` sees each config that the edit is to be made on, and returns warnings or refuses. */
  async #edit(
    options: ChangeOptions,
    edit: Edit,
    check?: (head: ClusterConfig) => Promise<string[]>,
  ): Promise<ChangeResult> {
    const draft = structuredClone(await this.#head());
    const differences = edit(draft);
    let checked: string[] = [];
    const resultOf = (assessment: Pick<Assessment, 'parent' | 'plan'>): ChangeResult => {
      const preview = previewOf(assessment);
      const piles = draft.piles.map(({ name }) => ({ name, state: stateOf(preview.piles, name) }));
      return { ...preview, piles, warnings: [...checked, ...preview.warnings], differences };
    };
    const { config, plan } = await this.#distconf.change({
      operation: differences.length > 0 ? { kind: 'maintain' } : { kind: 'update', set: [] },
      actor: actor(),
      reason: options.reason ?? differences.join('; '),
      timeoutMs: options.timeoutMs ?? DEFAULT_TIMEOUT_MS,
      dryRun: options.dryRun,
      expectGeneration: options.expectGeneration,
      stores: async (head) => {
        checked = (await check?.(head)) ?? [];
        return askNodesOf(this.spec, head, (pile) => isConnected(stateOf(head.piles, pile)));
      },
      amend: asPlanned(edit, differences),
      onPlan: (assessment) => options.onPlan?.(resultOf(assessment)),
    });
    return resultOf({ parent: config, plan });
  }

  /** A sync that is under way is told here. Any other is told by `amend`, in the commit that starts it. */
  async #acceptLoss(pile: string, options: ChangeOptions): Promise<Accepting> {
    const [head, reports] = await Promise.all([this.#head(), askNodes(this.spec)]);
    requireHighestLevel(head, reports, 'Accepting a loss');
    const known = syncOf(head, reports, pile)?.refusal?.lost ?? [];
    const warnings = [
      'Whatever no pile in sync has is given up, even if an older copy is left in this pile. It then fails to read until it is overwritten.',
      ...known.map((loss) => `So far: ${loss}.`),
    ];
    const amend = (draft: ClusterConfig): void => void (pileOf(draft, pile).acceptLoss = true);
    const { state, acceptLoss } = pileOf(head, pile);
    const underWay = state === 'NOT_SYNCHRONIZED' && !acceptLoss;
    const committed = underWay && !options.dryRun;
    if (committed) {
      const edit: Edit = (draft) => {
        amend(draft);
        return [`Let the sync of pile ${pile} go past what no pile has`];
      };
      await this.#edit({ ...options, onPlan: (plan) => options.onPlan?.({ ...plan, warnings }) }, edit);
    }
    return { amend, known, warnings, underWay, committed };
  }
}
