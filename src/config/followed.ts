import { readFileSync, statSync } from 'node:fs';
import { Deadline, systemClock } from '../runtime/clock.js';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { formatBytes, MiB } from '../runtime/units.js';

export const LOOK_EVERY_MS = 1000;
const MAX_FILE_BYTES = MiB;

export function readSmallFile(path: string, hint: string): Buffer {
  let cause = `it is not a file of at most ${formatBytes(MAX_FILE_BYTES)}`;
  try {
    const stats = statSync(path);
    if (stats.isFile() && stats.size <= MAX_FILE_BYTES) return readFileSync(path);
  } catch (error) {
    cause = hasCode(error, 'ENOENT') ? 'it does not exist' : messageOf(error);
  }
  throw new PilebridgeError('BAD_CLUSTER_FILE', `Cannot read ${path}: ${cause}.`, hint);
}

/** A file's content, or why there is none. Times would miss a copy that keeps them. */
function contentOf(path: string): string {
  try {
    return readSmallFile(path, '').toString('latin1');
  } catch (error) {
    return messageOf(error);
  }
}

/** A value that is made from small files, and made anew when they change. Files that are wrong leave it as it was. */
export class Followed<T> {
  #value: T;
  #flaw: PilebridgeError | null = null;
  #contents: string[];
  #nextLook = new Deadline(systemClock, LOOK_EVERY_MS);

  /** Throws if the files are wrong now. `load` is given the value in use, if there is one. */
  constructor(
    private readonly paths: string[],
    private readonly load: (inUse: T | null) => T,
  ) {
    this.#contents = paths.map(contentOf);
    this.#value = load(null);
  }

  get value(): T {
    this.#look();
    return this.#value;
  }

  /** Why the files are not the ones in use. */
  get flaw(): PilebridgeError | null {
    this.#look();
    return this.#flaw;
  }

  #look(): void {
    if (!this.#nextLook.passed()) return;
    this.#nextLook = new Deadline(systemClock, LOOK_EVERY_MS);
    const contents = this.paths.map(contentOf);
    // A flaw may pass with time alone, as when a certificate is not valid yet.
    if (!this.#flaw && contents.every((content, index) => content === this.#contents[index])) return;
    try {
      this.#value = this.load(this.#value);
      this.#contents = contents;
      this.#flaw = null;
    } catch (error) {
      if (!(error instanceof PilebridgeError)) throw error;
      this.#flaw = error;
    }
  }
}
