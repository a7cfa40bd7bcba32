import type { ClusterConfig } from '../distconf/config.js';
import { sideOf } from '../distconf/distconf.js';
import { newestFrom } from '../distconf/lineage.js';
import { committedIn } from '../distconf/survey.js';
import { isConnected, isLeading, stateOf } from '../piles/states.js';
import { Notifier } from '../runtime/notifier.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import type { ControllerContext } from './context.js';
import { nextStep } from './next-step.js';
import { Placer } from './placer.js';
import { type SyncReport, Syncs } from './syncs.js';

const STEP_MS = 250;
const PLACE_MS = 2000;
const UPKEEP_MS = 1000;
const COMMIT_TIMEOUT_MS = 3000;
/** A proposal that stays open this long has lost its writer. */
const ABANDONED_MS = 2000;

/** One pile's controller, for as long as its node holds the role. Each step is a guarded commit, so a rival is harmless. */
export class Controller {
  readonly #syncs: Syncs;
  readonly #progress = new Notifier();
  readonly #stateSinceMs = new Map<string, { state: string; sinceMs: number }>();
  #placedUnder: string | null = null;
  #quorumsAt: string | null = null;

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
  ) {
    const { bridge } = context;
    const placer = new Placer(runtime.clock, context);
    const unplaced = new Notifier();
    this.#syncs = new Syncs(runtime, bridge, () => this.#progress.notify());
    startRoutine(runtime, { name: 'upkeep of the quorums', everyMs: UPKEEP_MS, round: () => this.#upkeep() });
    startRoutine(runtime, {
      name: 'a controller step',
      everyMs: STEP_MS,
      on: [bridge.changes, this.#progress],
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

  syncs(): SyncReport[] {
    return this.#syncs.report();
  }

  #leadingConfig(): ClusterConfig | null {
    const config = this.context.bridge.config();
    return isLeading(stateOf(config.piles, this.context.bridge.pile)) ? config : null;
  }

  /** Spreads commits, to DISCONNECTED piles too, and settles what dead writers left. */
  async #upkeep(): Promise<void> {
    const { quorums } = this.context.distconf;
    const own = this.context.bridge.config();
    const survey = sideOf(await quorums.survey({ timeoutMs: UPKEEP_MS, needs: () => false }), own);
    const head = newestFrom(own, committedIn(survey));
    const current =
      survey.silent.size === 0 && [...survey.records.values()].every(({ committed }) => committed?.id === head.id);
    this.#quorumsAt = current ? head.id : null;
    await quorums.spread(head, survey);
    await quorums.settle(survey, head, ABANDONED_MS);
  }

  async #step(): Promise<void> {
    const { context, runtime } = this;
    const config = this.#leadingConfig();
    this.#syncs.follow(config);
    if (!config) return;
    const nowMs = runtime.clock.monotonicMs();
    for (const { name, state } of config.piles) {
      if (this.#stateSinceMs.get(name)?.state !== state) this.#stateSinceMs.set(name, { state, sinceMs: nowMs });
    }
    const peers = config.nodes.map((node) => ({ ...node, ...context.peer(node.name) }));
    // A node that has only just fallen silent is neither counted on nor given up on.
    const undecided = peers.some(
      ({ pile, beat, silentMs }) =>
        isConnected(stateOf(config.piles, pile)) && !beat && silentMs < context.settings.detectionTime,
    );
    if (undecided) return;
    const decision = nextStep(
      config,
      {
        peer: (name) => context.peer(name),
        inStateMs: (pile) => nowMs - (this.#stateSinceMs.get(pile)?.sinceMs ?? nowMs),
        stageDone: (pile) => this.#syncs.copiedIfDone(pile),
        tabletsPlaced: this.#placedUnder === config.id,
        allQuorumsCurrent: this.#quorumsAt === config.id,
      },
      context.settings,
    );
    if (!decision) return;
    const stores = new Map(peers.flatMap(({ name, beat }) => (beat ? [[name, beat] as const] : [])));
    const change = {
      ...decision,
      actor: `controller ${context.node}`,
      basedOn: config,
      stores: () => stores,
      timeoutMs: COMMIT_TIMEOUT_MS,
    };
    const outcome = await context.distconf.change(change);
    runtime.log.info({ generation: outcome.config.generation, reason: decision.reason }, 'committed a config');
    if (context.bridge.config() === config) await context.bridge.changes.next(runtime.clock, STEP_MS);
  }
}
