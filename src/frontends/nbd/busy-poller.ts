/** A client that sends its next request later than this is not waited for. */
const PROMPT_MS = 1;
const WATCH_MS = 0.4;

/**
 * Keeps the thread polling for a moment while a prompt client sends one request at a time. Waking a core that has gone
 * to sleep, with cold caches, costs about as much as such a request itself.
 */
export class BusyPoller {
  #lastMs = -Infinity;
  #untilMs = 0;
  #polling = false;

  /** For each request and reply, with whether that is the connection's only one, and small. */
  note(lone: boolean): void {
    const nowMs = performance.now();
    const wanted = lone && nowMs - this.#lastMs < PROMPT_MS;
    this.#lastMs = nowMs;
    this.#untilMs = wanted ? nowMs + WATCH_MS : 0;
    if (wanted && !this.#polling) this.#poll();
  }

  readonly #poll = (): void => {
    this.#polling = performance.now() < this.#untilMs;
    if (this.#polling) setImmediate(this.#poll);
  };
}
