import type { Clock } from '../runtime/clock.js';

export interface Wait {
  pile: string;
  waitedMs: number;
  cause: string;
}

interface Waiting {
  sinceMs: number;
  cause: string;
}

/** What this node's requests are waiting for. It tells the controller of a sick pile, and a client why it timed out. */
export class Strain {
  readonly #clock: Clock;
  readonly #waiting = new Map<string, Set<Waiting>>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  begin(pile: string): Waiting {
    const waiting = { sinceMs: this.#clock.monotonicMs(), cause: 'its disk does not answer' };
    this.#waiting.set(pile, (this.#waiting.get(pile) ?? new Set<Waiting>()).add(waiting));
    return waiting;
  }

  end(pile: string, waiting: Waiting): void {
    this.#waiting.get(pile)?.delete(waiting);
  }

  /** The oldest wait for each pile, the longest first. */
  longest(): Wait[] {
    const nowMs = this.#clock.monotonicMs();
    return [...this.#waiting]
      .flatMap(([pile, [oldest]]) =>
        oldest ? { pile, waitedMs: Math.round(nowMs - oldest.sinceMs), cause: oldest.cause } : [],
      )
      .sort((left, right) => right.waitedMs - left.waitedMs);
  }
}
