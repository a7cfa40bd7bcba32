import type { ClusterConfig } from '../distconf/config.js';
import { newestFrom } from '../distconf/lineage.js';
import { isOutsider } from '../distconf/membership.js';
import { raisePulse } from '../distconf/pulse.js';
import { WITNESS } from '../distconf/quorum.js';
import { committedIn, sideOf } from '../distconf/survey.js';
import { isConnected, isLeading, stateOf } from '../piles/states.js';
import { Deadline } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { Notifier } from '../runtime/notifier.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { AutoFailover } from './auto-failover.js';
import { Comparisons } from './comparisons.js';
import type { ControllerContext } from './context.js';
import { Jobs } from './jobs.js';
import { type Decision, nextStep } from './next-step.js';
import type { Peers } from './peers.js';
import { Placer } from './placer.js';
import { Refills } from './refills.js';
import { Repairs } from './repairs.js';
import { SnapshotChores } from './snapshot-chores.js';
import { SwitchoverTimer } from './switchover-timer.js';
import { Syncs } from './syncs.js';
import { WriteProbe } from './write-probe.js';

const STEP_MS = 250;
const PLACE_MS = 2000;
const TEND_MS = 1000;
/** While nothing is amiss and no watch has fired, the etcd quorums are read only this often. */
const CALM_TEND_MS = 3000;
/** The witness's pulse is raised each time the etcd quorums are tended, but no more often than this. */
const PULSE_MS = 2000;
const COMMIT_TIMEOUT_MS = 3000;
/**
 * How long a commit waits for etcd quorums that it can do without. It is short because service may be paused meanwhile,
 * and `#tendQuorums` catches up those that were missed.
 */
const GRACE_MS = 100;
/** A proposal that stays open this long has lost its writer. */
const ABANDONED_MS = 2000;

/**
 * One pile's controller: it makes the commits that need no operator, and starts the copy jobs. Each commit names the
 * config that it was decided on and lapses with it, so a second controller at the same time is harmless.
 *
 * `Election` creates it when the node wins the role, and stops its runtime when the node loses it. It keeps nothing
 * that a successor cannot work out again. Every controller spreads commits among the etcd quorums, repairs its own pile
 * while that is in sync, and may fail over. The leading pile's also places tablets, runs rejoins, verify and the scrub,
 * tends snapshots, and commits what `nextStep` decides.
 */
export class Controller {
  readonly jobs: Jobs;
  readonly #syncs: Syncs;
  readonly #autoFailover: AutoFailover;
  readonly #timer: SwitchoverTimer;
  readonly #probe: WriteProbe;
  readonly #progress = new Notifier();
  readonly #stateSinceMs = new Map<string, { state: string; sinceMs: number }>();
  #placedUnder: string | null = null;
  #witnessUp = true;
  #witnessRolledBack = false;
  #pulse: Deadline | null = null;
  #calm: Deadline | null = null;
  #silent: string[] = [];
  /** The quorums that held the newest config when they were last read. */
  #holders = { configId: '', names: [] as string[] };

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
    etcdChanges: Notifier,
  ) {
    const { bridge } = context;
    const placer = new Placer(runtime.clock, context);
    const unplaced = new Notifier();
    for (const changes of [bridge.changes, etcdChanges])
      runtime.signal.addEventListener(
        'abort',
        changes.subscribe(() => (this.#calm = null)),
      );
    this.#autoFailover = new AutoFailover(runtime.clock, context);
    this.#timer = new SwitchoverTimer(runtime.clock);
    this.#probe = new WriteProbe(runtime, context);
    this.jobs = new Jobs(runtime, context);
    this.#syncs = new Syncs(this.jobs, bridge);
    new Repairs(runtime, context, this.jobs, (config, decision) => this.#commit(config, decision));
    new Refills(runtime, context, this.jobs);
    new Comparisons(runtime, context, this.jobs, etcdChanges);
    new SnapshotChores(runtime, context, this.jobs, () => this.#leadingConfig() && placer.placed);
    startRoutine(runtime, { name: 'tending the etcd quorums', everyMs: TEND_MS, round: () => this.#tendQuorums() });
    startRoutine(runtime, {
      name: 'a controller step',
      everyMs: STEP_MS,
      on: [bridge.changes, this.#progress, this.jobs.ends],
      round: () => {
        if (this.#placedUnder !== bridge.config().id) unplaced.notify();
        return this.#step();
      },
    });
    startRoutine(runtime, {
      name: 'placing tablets',
      everyMs: PLACE_MS,
      on: [bridge.changes, unplaced],
      round: async () => {
        const config = this.#leadingConfig();
        if (!config) return;
        await placer.place(config);
        this.#placedUnder = config.id;
        this.#progress.notify();
      },
    });
  }

  get witnessUp(): boolean {
    return this.#witnessUp;
  }

  get quorumFaults(): WriteProbe['faults'] {
    return this.#probe.faults;
  }

  get witnessRolledBack(): boolean {
    return this.#witnessRolledBack;
  }

  #leadingConfig(): ClusterConfig | null {
    const config = this.context.bridge.config();
    return isLeading(stateOf(config.piles, this.context.bridge.pile)) ? config : null;
  }

  /** Spreads commits, to DISCONNECTED piles too, and settles what dead writers left. */
  async #tendQuorums(): Promise<void> {
    if (this.#calm?.passed() === false) return;
    this.#calm = new Deadline(this.runtime.clock, CALM_TEND_MS);
    const { quorums } = this.context.distconf;
    const own = this.context.bridge.config();
    const survey = sideOf(await quorums.survey({ timeoutMs: TEND_MS, needs: () => false }), own);
    const head = newestFrom(own, committedIn(survey));
    const holders = [...survey.records].filter(([, { committed }]) => committed?.id === head.id).map(([name]) => name);
    this.#holders = { configId: head.id, names: holders };
    this.#silent = [...survey.silent.keys()];
    this.#witnessUp = Boolean(survey.records.get(WITNESS)?.committed);
    const settled = [...survey.records.values()].every(({ proposals }) => proposals.length === 0);
    if (!settled || holders.length < quorums.all.length) this.#calm = null;
    // A node that a newer config has removed leaves that config to those who are in it.
    if (isOutsider(head, { node: this.context.node, config: own })) return;
    await quorums.spread(head, survey);
    await quorums.settle(survey, head, ABANDONED_MS);
    if (survey.silent.has(WITNESS) && head.piles.every(({ name }) => holders.includes(name)))
      await quorums.mendWitness(head);
    if (this.#pulse?.passed() === false && !this.#witnessRolledBack) return;
    this.#pulse = new Deadline(this.runtime.clock, PULSE_MS);
    this.#witnessRolledBack = await raisePulse(quorums, this.context.bridge.pile, head, survey, TEND_MS);
    if (this.#witnessRolledBack) this.#calm = null;
  }

  async #step(): Promise<void> {
    const config = this.context.bridge.config();
    this.#syncs.follow(this.#leadingConfig());
    const routine = this.#leadingConfig() && this.#routineStep(config);
    const chosen = (await this.#autoFailover.failover(config, this.#silent)) ?? routine;
    if (!chosen) return;
    await this.#commit(config, chosen).catch((error: unknown) => {
      if (error instanceof PilebridgeError) chosen.onRefusal?.(error);
      throw error;
    });
  }

  async #commit(config: ClusterConfig, chosen: Decision): Promise<void> {
    const { context, runtime } = this;

    const stores = new Map(
      config.nodes.flatMap(({ name }) => {
        const { beat } = context.peer(name);
        return beat ? [[name, beat] as const] : [];
      }),
    );
    const outcome = await context.distconf.change({
      ...chosen,
      actor: `controller ${context.node}`,
      basedOn: config,
      stores: () => stores,
      timeoutMs: COMMIT_TIMEOUT_MS,
      graceMs: GRACE_MS,
    });
    runtime.log.info({ generation: outcome.config.generation, reason: chosen.reason }, 'committed a config');
    if (context.bridge.config() === config) await context.bridge.changes.next(runtime.clock, STEP_MS);
  }

  #routineStep(config: ClusterConfig): Decision | null {
    const { context } = this;
    const nowMs = this.runtime.clock.monotonicMs();
    for (const { name, state } of config.piles) {
      if (this.#stateSinceMs.get(name)?.state !== state) this.#stateSinceMs.set(name, { state, sinceMs: nowMs });
    }
    const rejoin = this.#autoFailover.rejoin(config, (pile) => this.#holders.names.includes(pile));
    const inStateMs = (pile: string): number => nowMs - (this.#stateSinceMs.get(pile)?.sinceMs ?? nowMs);
    // A rejoin may be asked for before the links to its pile are dialled again, so earlier silence does not count.
    const peer: Peers = (name) => {
      const state = context.peer(name);
      const pile = config.nodes.find((node) => node.name === name)?.pile ?? '';
      const cap = (lastedMs = 0): number => Math.min(lastedMs, inStateMs(pile));
      const rejoining = stateOf(config.piles, pile) === 'NOT_SYNCHRONIZED';
      return rejoining
        ? { ...state, silentMs: cap(state.silentMs), behindMs: cap(state.behindMs), stuckMs: cap(state.stuckMs) }
        : state;
    };
    // A node that has only just fallen silent is neither counted on nor given up on.
    const undecided = config.nodes.some(({ name, pile }) => {
      const { beat, silentMs } = peer(name);
      return isConnected(stateOf(config.piles, pile)) && !beat && silentMs < context.settings.detectionTime;
    });
    if (undecided) return null;
    const quorums = [...config.piles.map(({ name }) => name), ...(config.witness ? [WITNESS] : [])];
    const seen = {
      peer,
      inStateMs,
      stageDone: (pile: string) => this.#syncs.copiedIfDone(pile),
      tabletsPlaced: this.#placedUnder === config.id,
      etcdOf: (pile: string) => context.distconf.quorums.endpointsOf(pile),
      allQuorumsCurrent:
        this.#holders.configId === config.id && quorums.every((name) => this.#holders.names.includes(name)),
    };
    return nextStep(config, seen, context.settings) ?? rejoin ?? this.#timer.due(config);
  }
}
