import sortedBtree from 'sorted-btree';
import type { Entry, Mutation } from './entry.js';
import type { IndexEntries } from './index-store.js';

/** Bounds the memory of the recent changes, and the replay at a start. */
export const CHECKPOINT_ENTRIES = 8192;

/** The index as of now: the changes since the last checkpoint, laid over the stored one. */
export class LayeredIndex {
  readonly #stored: IndexEntries;
  readonly #recent = new Map<string, Mutation>();
  /** Its keys, for scans. They begin alike, so a search of this costs many times as much as a lookup. */
  readonly #order = new sortedBtree.default<string, undefined>(undefined, sortedBtree.simpleComparator);

  constructor(stored: IndexEntries) {
    this.#stored = stored;
  }

  get recentCount(): number {
    return this.#recent.size;
  }

  /** The last change of each key since the checkpoint. */
  get recent(): Mutation[] {
    return [...this.#recent.values()];
  }

  get(key: string): Entry | undefined {
    const recent = this.#recent.get(key);
    return recent ? (recent[1] ?? undefined) : this.#stored.get(key);
  }

  apply(mutation: Mutation): void {
    const { size } = this.#recent;
    if (this.#recent.set(mutation[0], mutation).size > size) this.#order.set(mutation[0], undefined);
  }

  /** Up to `limit` entries strictly between the two keys, beginning at `start`, which may be the higher one. */
  scan(start: string, end: string, limit: number): [string, Entry][] {
    const isBefore = (left: string, right: string): boolean => (start < end ? left < right : left > right);
    const recents = start < end ? this.#order.entries(start) : this.#order.entriesReversed(start);
    const nextRecent = (): Mutation | undefined =>
      this.#recent.get((recents.next().value as [string] | undefined)?.[0] ?? '');
    const found: [string, Entry][] = [];
    const take = ([key, entry]: Mutation): void => {
      if (entry && key !== start && found.length < limit) found.push([key, entry]);
    };

    let recent = nextRecent();
    for (const stored of this.#stored.scan(start, end)) {
      for (; recent && isBefore(recent[0], stored[0]) && found.length < limit; recent = nextRecent()) take(recent);
      if (found.length === limit) return found;
      if (recent?.[0] !== stored[0]) take(stored);
    }
    for (; recent && isBefore(recent[0], end) && found.length < limit; recent = nextRecent()) take(recent);
    return found;
  }

  /** Stores the changes made until now together with `more`, once `journaled` says that they are durable. */
  async store(more: Mutation[], journaled?: Promise<void>): Promise<void> {
    const taken = this.recent;
    await journaled;
    await this.#stored.write([...taken, ...more]);
    for (const mutation of taken) {
      if (this.#recent.get(mutation[0]) === mutation && this.#recent.delete(mutation[0]))
        this.#order.delete(mutation[0]);
    }
  }
}
