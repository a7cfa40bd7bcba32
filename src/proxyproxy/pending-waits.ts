import type { Clock } from '../runtime/clock.js';
import { ignore } from '../runtime/tasks.js';

export interface Wait {
  pile: string;
  waitedMs: number;
  cause: string;
}

export interface Waiting {
  sinceMs: number;
  cause: string;
}

/** The piles that this node's requests wait for. This shows the controller a failing pile, and explains a timeout. */
export class PendingWaits {
  readonly #clock: Clock;
  readonly #waiting = new Map<string, Set<Waiting>>();

  readonly #onEnd: (pile: string, durationMs: number) => void;

  constructor(clock: Clock, onEnd: (pile: string, durationMs: number) => void = ignore) {
    this.#clock = clock;
    this.#onEnd = onEnd;
  }

  begin(pile: string): Waiting {
    const waiting = { sinceMs: this.#clock.monotonicMs(), cause: 'its disk does not answer' };
    this.#waiting.set(pile, (this.#waiting.get(pile) ?? new Set<Waiting>()).add(waiting));
    return waiting;
  }

  end(pile: string, waiting: Waiting, answered: boolean): void {
    if (answered) this.#onEnd(pile, this.#clock.monotonicMs() - waiting.sinceMs);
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
