import type { Cancel, Clock } from './clock.js';

/** Says that something changed. Listeners look for themselves what it was. */
export class Notifier {
  readonly #listeners = new Set<() => void>();

  subscribe(listener: () => void): Cancel {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  notify(): void {
    for (const listener of [...this.#listeners]) listener();
  }

  /** Resolves at the next change, or after `timeoutMs`. */
  next(clock: Clock, timeoutMs: number): Promise<void> {
    return new Promise((resolve) => {
      const finish = (): void => {
        unsubscribe();
        cancel();
        resolve();
      };
      const unsubscribe = this.subscribe(finish);
      const cancel = clock.after(timeoutMs, finish);
    });
  }
}
