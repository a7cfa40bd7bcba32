import type { CopyControl } from '../distconf/config.js';
import { Budget } from '../runtime/budget.js';
import { sleep } from '../runtime/clock.js';
import { Fault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';

/** How soon a change of the controls takes effect. */
const REVIEW_MS = 100;
/** The part of the time in which a copy may have a batch under way while there are clients. */
const DUTY: Record<CopyControl['priority'], number> = { low: 0.05, normal: 0.2, high: 1 };
/** Caps the rest after a batch. The rest is a multiple of the batch's time, which a failing node can make long. */
const LONGEST_REST_MS = 2000;

/** Holds back the batches of the jobs that share it: for a pause, for the bandwidth limit, and for clients. */
export class Pacer {
  readonly #admissions = new Budget(1);
  readonly #turns = new Budget(1);
  /** What was admitted and the limit has not yet paid off. */
  #debtBytes = 0;
  #paidMs = 0;

  constructor(
    private readonly control: () => CopyControl,
    private readonly hasClients: () => boolean,
  ) {}

  get paused(): boolean {
    return this.control().state === 'paused';
  }

  async run<T>(runtime: Runtime, sizeBytes: number, work: () => Promise<T>): Promise<T> {
    const { clock, signal } = runtime;
    await this.#admissions.spend(1, () => this.#admit(runtime, sizeBytes));
    const duty = (): number => (this.hasClients() ? DUTY[this.control().priority] : 1);
    if (duty() === 1) return work();
    return this.#turns.spend(1, async () => {
      const startMs = clock.monotonicMs();
      const result = await work();
      await sleep(clock, Math.min(LONGEST_REST_MS, (clock.monotonicMs() - startMs) * (1 / duty() - 1)), signal);
      return result;
    });
  }

  async #admit({ clock, signal }: Runtime, sizeBytes: number): Promise<void> {
    for (;;) {
      if (signal.aborted) throw new Fault('STOPPED', 'the job was stopped');
      const { bytesPerSecond } = this.control();
      const nowMs = clock.monotonicMs();
      // A little credit makes up for timers that fire late, but none is saved up while idle.
      this.#debtBytes =
        bytesPerSecond === null
          ? 0
          : Math.max(-REVIEW_MS, (1000 * this.#debtBytes) / bytesPerSecond - (nowMs - this.#paidMs)) *
            (bytesPerSecond / 1000);
      this.#paidMs = nowMs;
      if (!this.paused && this.#debtBytes <= 0) break;
      const owedMs = this.paused || bytesPerSecond === null ? REVIEW_MS : (1000 * this.#debtBytes) / bytesPerSecond;
      await sleep(clock, Math.min(REVIEW_MS, Math.ceil(owedMs)), signal);
    }
    this.#debtBytes += sizeBytes;
  }
}
