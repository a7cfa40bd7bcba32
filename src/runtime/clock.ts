import { Fault } from './fault.js';

export type Cancel = () => void;

/** Time is used for liveness and for labels, never for safety. */
export interface Clock {
  wallMs(): number;
  monotonicMs(): number;
  after(delayMs: number, action: () => void): Cancel;
  /** Runs `action` after the IO that is ready now, so that its work can be batched. */
  defer(action: () => void): void;
}

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  wallMs: () => Date.now(),
  monotonicMs: () => performance.now(),
  after(delayMs, action) {
    const timer = setTimeout(action, Math.min(Math.max(delayMs, 0), LONGEST_TIMER_MS));
    return () => clearTimeout(timer);
  },
  defer: (action) => void setImmediate(action),
};

/** Returns early, without an error, when `signal` aborts. */
export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const finish = (): void => {
      cancel();
      signal?.removeEventListener('abort', finish);
      resolve();
    };
    const cancel = clock.after(signal?.aborted ? 0 : delayMs, finish);
    signal?.addEventListener('abort', finish);
  });
}

/** Stops waiting for `work`, which itself goes on. */
export function within<T>(clock: Clock, timeoutMs: number, work: Promise<T>, what: string): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(timeoutMs, () => reject(new Fault('TIMEOUT', `${what} did not answer in time`)));
    work.then(resolve, reject);
    work.then(cancel, cancel);
  });
}

/**
 * A turn's first caller runs `work` at once, and the others share one run after that turn. None gets a run from before
 * its call.
 */
export function shared<T>(clock: Clock, work: () => Promise<T>): () => Promise<T> {
  let turn: Promise<void> | null = null;
  let second: Promise<T> | null = null;
  return () => {
    if (turn) return (second ??= turn.then(work));
    turn = new Promise((resolve) => clock.defer(() => resolve(void (turn = second = null))));
    return work();
  };
}

export class Deadline {
  readonly #clock: Clock;
  readonly #atMs: number;

  constructor(clock: Clock, timeoutMs: number) {
    this.#clock = clock;
    this.#atMs = clock.monotonicMs() + timeoutMs;
  }

  get remainingMs(): number {
    return Math.max(0, this.#atMs - this.#clock.monotonicMs());
  }

  passed(): boolean {
    return this.remainingMs === 0;
  }
}

/** Doubles from `firstMs` with each attempt, counted from 0, up to `mostMs`. */
export function backoffMs(attempt: number, firstMs: number, mostMs: number): number {
  return Math.min(mostMs, firstMs * 2 ** Math.min(attempt, 20));
}
