import type { Waiting } from '../../proxyproxy/strain.js';
import type { Bridge } from '../../proxyproxy/view.js';
import { backoffMs, type Deadline } from '../../runtime/clock.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { TabletRuntime } from '../log/tablet-log.js';

/** Which piles one request waits for, across its attempts. */
export class Waits {
  readonly #waiting = new Map<string, Waiting>();

  constructor(private readonly bridge: Bridge) {}

  async on<T>(pile: string, work: () => Promise<T>): Promise<T> {
    const { strain } = this.bridge;
    const waiting = this.#waiting.get(pile) ?? strain.begin(pile);
    this.#waiting.set(pile, waiting);
    try {
      const result = await work();
      strain.end(pile, waiting, true);
      this.#waiting.delete(pile);
      return result;
    } catch (error) {
      if (isFault(error)) waiting.cause = error.message;
      throw error;
    }
  }

  end(): void {
    for (const [pile, waiting] of this.#waiting) this.bridge.strain.end(pile, waiting, false);
  }
}

/** Too few of the replicas that answer hold the region. Copying it to the others may help. */
export class ShortOfHolders extends Fault {
  constructor(
    readonly region: number,
    readonly pile: string,
  ) {
    super('UNREACHABLE', 'too few replicas of a volume answer');
  }
}

/** Repeats an attempt while piles fail and configs change. No lock is held in between, so a resync can get in. */
export async function insist<T>(
  runtime: TabletRuntime,
  bridge: Bridge,
  deadline: Deadline,
  attempt: (waits: Waits) => Promise<T>,
  replenish: (short: ShortOfHolders) => Promise<void>,
): Promise<T> {
  const waits = new Waits(bridge);
  try {
    for (let count = 0; ; count++) {
      if (runtime.signal.aborted) throw new Fault('STOPPED', 'the tablet has stopped');
      const config = bridge.config();
      try {
        return await attempt(waits);
      } catch (error) {
        if (isFault(error, 'BLOCKED')) runtime.stop(error);
        if (!isFault(error, 'RACE', 'UNREACHABLE', 'TIMEOUT', 'MISSING')) throw error;
        if (deadline.passed()) throw new Fault('TIMEOUT', error.message);
        if (error instanceof ShortOfHolders) await replenish(error);
      }
      if (count > 0 && bridge.config() === config) await bridge.changes.next(runtime.clock, backoffMs(count, 2, 250));
    }
  } finally {
    waits.end();
  }
}
