import { type Clock, Deadline } from '../../runtime/clock.js';
import { decodeVersion, describeVersion, keyIn, KIND } from '../entries.js';
import { DELETED } from '../index/page.js';
import { type Index, PAST } from '../index/view.js';
import { isLocked } from '../objects.js';
import type { BucketMachine } from './machine.js';

const SLICE_ENTRIES = 8192;
/** A search that found nothing counts for this long, so that a caller who timed out gets it at the next try. */
const KEEP_MS = 600_000;

export interface Locks {
  /** The name of a locked version. */
  locked: string | null;
  /** The bucket's count of lockings before the search. While that stands, a search that found nothing holds. */
  lockings: number;
}

/** Looks through a bucket's whole index for a locked version. */
export class LockSearch {
  #last: { lockings: number; found: Promise<string | null>; stale: Deadline | null } | null = null;

  constructor(
    private readonly clock: Clock,
    private readonly machine: BucketMachine,
    private readonly index: Index,
  ) {}

  async find(): Promise<Locks> {
    const { lockings } = this.machine.usage;
    if (lockings === 0) return { locked: null, lockings };
    if (this.#last?.lockings !== lockings || this.#last.stale?.passed())
      this.#last = { lockings, found: this.#search(), stale: null };
    const search = this.#last;
    let keepMs = 0;
    try {
      const locked = await search.found;
      if (locked === null) keepMs = KEEP_MS;
      return { locked, lockings };
    } finally {
      search.stale ??= new Deadline(this.clock, keepMs);
    }
  }

  async #search(): Promise<string | null> {
    let [from, locked] = [KIND.version as string | null, null as string | null];
    while (from !== null && locked === null) {
      const start = from;
      [from, locked] = await this.index.read(async (view) => {
        const cursor = view.scan(start, KIND.version + PAST, { uncached: true });
        while (await cursor.next()) {
          if (cursor.steps > SLICE_ENTRIES) return [cursor.key, null];
          const version = cursor.value === DELETED ? null : decodeVersion(cursor.value);
          if (version && isLocked(version, this.clock.wallMs()))
            return [null, describeVersion(keyIn(cursor.key), version)];
        }
        return [null, null];
      });
    }
    return locked;
  }
}
