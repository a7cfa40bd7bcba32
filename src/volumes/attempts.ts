import type { Waiting } from '../proxyproxy/pending-waits.js';
import type { Bridge } from '../proxyproxy/view.js';
import { backoffMs, type Deadline } from '../runtime/clock.js';
import { Fault, type FaultCode, isFault } from '../runtime/fault.js';
import { allFinished } from '../runtime/tasks.js';
import type { TabletRuntime } from '../tablets/log/tablet-log.js';

/** Which piles one request waits for, across its attempts. */
export class RequestWaits {
  readonly #waiting = new Map<string, Waiting>();

  constructor(
    private readonly bridge: Bridge,
    /** Set for an attempt at several ranges at once, whose failure says nothing about any one of them. */
    readonly tentative = false,
  ) {}

  async on<T>(pile: string, work: () => Promise<T>): Promise<T> {
    const { pendingWaits } = this.bridge;
    const waiting = this.#waiting.get(pile) ?? pendingWaits.begin(pile);
    this.#waiting.set(pile, waiting);
    try {
      const result = await work();
      pendingWaits.end(pile, waiting, true);
      // Work that runs side by side may have begun another wait by now.
      if (this.#waiting.get(pile) === waiting) this.#waiting.delete(pile);
      return result;
    } catch (error) {
      if (isFault(error)) waiting.cause = error.message;
      throw error;
    }
  }

  end(): void {
    for (const [pile, waiting] of this.#waiting) this.bridge.pendingWaits.end(pile, waiting, false);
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
export async function retryUntil<T>(
  runtime: TabletRuntime,
  bridge: Bridge,
  deadline: Deadline,
  attempt: (waits: RequestWaits) => Promise<T>,
  replenish: (short: ShortOfHolders) => Promise<void>,
): Promise<T> {
  const waits = new RequestWaits(bridge);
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

/** The ranges of a request that failed, while its other ranges may have succeeded. */
export type Refusals = [index: number, code: FaultCode, message: string][];

/**
 * Makes one attempt at several ranges together. If that gives null or fails, each range is served alone, so that a full
 * disk or a bad block fails only the range that meets it.
 */
export async function togetherOrAlone<T>(
  runtime: TabletRuntime,
  bridge: Bridge,
  count: number,
  together: (waits: RequestWaits) => Promise<T[] | null>,
  alone: (index: number) => Promise<T>,
): Promise<{ results: (T | null)[]; refused: Refusals }> {
  const refused: Refusals = [];
  const waits = new RequestWaits(bridge, true);
  try {
    const results = count > 1 && !runtime.signal.aborted && (await together(waits));
    if (results) return { results, refused };
  } catch (error) {
    if (!isFault(error)) throw error;
    if (error.code === 'BLOCKED') runtime.stop(error);
  } finally {
    waits.end();
  }
  const each = Array.from({ length: count }, (_, index) =>
    alone(index).catch((error: unknown) => {
      if (!isFault(error, 'NO_SPACE', 'CORRUPT')) throw error;
      refused.push([index, error.code, error.message]);
      return null;
    }),
  );
  return { results: await allFinished(each), refused };
}
