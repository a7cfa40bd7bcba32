import { Deadline, sleep, systemClock } from './clock.js';
import { hasCode } from './errors.js';
import { Notifier } from './notifier.js';

const RETRY_MS = 50;
/** After this long the error is passed on. If it stops the node, that at least frees what clients were holding. */
const PATIENCE_MS = 120_000;

/** LMDB gives the error's number, and Node its name. */
export const isOutOfFiles = (error: unknown): boolean => hasCode(error, 'EMFILE', 'ENFILE', '24', '23');

/** The process's file descriptors, shared by files and sockets. Running out is temporary, and no fault of any file. */
export class Descriptors {
  /** Asks whoever keeps files open to close those that are idle. */
  readonly scarce = new Notifier();
  #waiting = 0;

  /** Whether some call is waiting for a descriptor. */
  get short(): boolean {
    return this.#waiting > 0;
  }

  async patiently<T>(open: () => Promise<T>): Promise<T> {
    for (const deadline = new Deadline(systemClock, PATIENCE_MS); ;) {
      try {
        return await open();
      } catch (error) {
        if (!isOutOfFiles(error) || deadline.passed()) throw error;
      }
      this.#waiting += 1;
      this.scarce.notify();
      await sleep(systemClock, RETRY_MS);
      this.#waiting -= 1;
    }
  }
}

export const descriptors = new Descriptors();
