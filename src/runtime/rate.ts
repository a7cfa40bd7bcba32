import type { Clock } from './clock.js';
import { sum } from './tasks.js';

const WINDOW_SECONDS = 5;

/** How much was added for each second, over the last few. */
export class Rate {
  readonly #bySecond = new Map<number, number>();
  readonly #startMs: number;

  constructor(private readonly clock: Clock) {
    this.#startMs = clock.monotonicMs();
  }

  get perSecond(): number {
    const seconds = this.#seconds();
    const first = Math.max(0, Math.floor(seconds) - WINDOW_SECONDS);
    const recent = [...this.#bySecond].filter(([second]) => second >= first).map(([, amount]) => amount);
    return seconds > first ? Math.round(sum(recent) / (seconds - first)) : 0;
  }

  add(amount: number): void {
    const second = Math.floor(this.#seconds());
    this.#bySecond.set(second, (this.#bySecond.get(second) ?? 0) + amount);
    for (const old of this.#bySecond.keys()) if (old < second - WINDOW_SECONDS) this.#bySecond.delete(old);
  }

  #seconds(): number {
    return (this.clock.monotonicMs() - this.#startMs) / 1000;
  }
}
