import { isLeftOut } from '../distconf/layout.js';
import { Deadline } from '../runtime/clock.js';
import type { Notifier } from '../runtime/notifier.js';
import { childRuntime, type Runtime, startRoutine } from '../runtime/runtime.js';
import type { ControllerContext } from './context.js';
import { Controller } from './controller.js';

const REVIEW_MS = 1000;
/** The holder's watch tells it of a rival, so it seldom needs to look. */
const HOLDER_REVIEW_MS = 4000;

/**
 * Elects the pile's controller by compare-and-swap on a key in the pile's own etcd. There is no lease to lose: the role
 * moves only when its holder is down, cut off from etcd or removed. So the holder goes on placing tablets while etcd is
 * down, and two nodes may both act for a while, which `Controller` tolerates.
 *
 * Every node starts one once its store has passed the run check. It reads the key on a timer and whenever etcd changes,
 * creates a `Controller` when the key names this node, and stops it when the key names another. A clone or a removed
 * node resigns.
 */
export class Election {
  #held: { controller: Controller; stop: () => void } | null = null;
  #secure: Deadline | null = null;
  #term = { revision: -1n, sinceMs: 0 };

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
    private readonly etcdChanges: Notifier,
  ) {
    startRoutine(runtime, { name: 'the election', everyMs: REVIEW_MS, on: [etcdChanges], round: () => this.#review() });
    etcdChanges.subscribe(() => (this.#secure = null));
  }

  get controller(): Controller | null {
    return this.#held?.controller ?? null;
  }

  async #review(): Promise<void> {
    if (this.context.isRefused()) {
      this.#resign();
      return;
    }
    if (this.#secure?.passed() === false) return;
    this.#secure = this.#held && new Deadline(this.runtime.clock, HOLDER_REVIEW_MS);
    const { context } = this;
    const quorum = context.distconf.quorums.get(context.bridge.pile);
    const { value, revision } = await quorum.readHint('controller', REVIEW_MS);
    const nowMs = this.runtime.clock.monotonicMs();
    if (revision !== this.#term.revision) this.#term = { revision, sinceMs: nowMs };
    // A node that was removed from the cluster has no say, and its silence is not even counted.
    const belongs = (node: string): boolean => context.bridge.config().nodes.some(({ name }) => name === node);
    let mine = value?.node === context.node && belongs(context.node);
    if (!mine && belongs(context.node)) {
      const holder = value && belongs(value.node) && context.peer(value.node);
      const able = holder && (holder.beat ? holder.beat.hasQuorum : holder.silentMs < context.settings.lagTimeout);
      // Two nodes that reach etcd but not each other would otherwise snatch the role back and forth without pause.
      const fresh = value !== null && nowMs - this.#term.sinceMs < context.settings.lagTimeout;
      // It is the one that the pile goes on without, so the holder's silence is most likely its own fault.
      const cutOff = holder && !holder.beat && isLeftOut(context.bridge.config(), context.node);
      mine =
        !able &&
        !fresh &&
        !cutOff &&
        (await quorum.swapHint('controller', revision, { node: context.node }, REVIEW_MS));
    }

    if (mine && !this.#held) {
      const runtime = childRuntime(this.runtime);
      this.#held = { controller: new Controller(runtime, context, this.etcdChanges), stop: runtime.stop };
      runtime.log.info({}, "this node is now its pile's controller");
    } else if (!mine) this.#resign();
  }

  #resign(): void {
    this.#held?.stop();
    this.#held = this.#secure = null;
  }
}
