import { WITNESS } from '../distconf/quorum.js';
import { STEP_TIMEOUT_MS } from '../distconf/quorums.js';
import { isConnected, isInSync, pilesWhere, stateOf } from '../piles/states.js';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import type { ControllerContext } from './context.js';

const REVIEW_MS = 500;
/** While a quorum takes writes, it is tried only in one review of so many. */
const CALM_REVIEWS = 4;

/** Finds out whether the etcd quorums that a failover may need take writes. One that only answers reads is no use. */
export class WriteProbe {
  readonly #faults = new Map<string, string | null>();
  readonly #probing = new Set<string>();
  #reviews = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
  ) {
    startRoutine(runtime, { name: 'probing the etcd quorums', everyMs: REVIEW_MS, round: () => this.#review() });
  }

  /** For each quorum: why it takes no write, or null if it does. */
  get faults(): [quorum: string, cause: string | null][] {
    const needed = this.#needed();
    return [...this.#faults].filter(([name]) => needed.includes(name));
  }

  #needed(): string[] {
    const { bridge } = this.context;
    const { piles, witness } = bridge.config();
    if (!isInSync(stateOf(piles, bridge.pile))) return [];
    return [...pilesWhere(piles, isConnected), ...(witness ? [WITNESS] : [])];
  }

  #review(): void {
    const needed = this.#needed();
    const calm = this.#reviews++ % CALM_REVIEWS !== 0;
    for (const name of this.#faults.keys()) if (!needed.includes(name)) this.#faults.delete(name);
    for (const name of needed) {
      if (this.#probing.has(name) || (calm && this.#faults.get(name) === null)) continue;
      this.#probing.add(name);
      this.#probe(name).catch(this.runtime.crash);
    }
  }

  async #probe(name: string): Promise<void> {
    try {
      await this.context.distconf.quorums.get(name).probe(STEP_TIMEOUT_MS);
      this.#faults.set(name, null);
    } catch (error) {
      if (!isFault(error) && !(error instanceof PilebridgeError)) throw error;
      this.#faults.set(name, messageOf(error));
    } finally {
      this.#probing.delete(name);
    }
  }
}
