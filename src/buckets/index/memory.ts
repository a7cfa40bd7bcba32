import { KiB, MiB } from '../../runtime/units.js';
import type { Page } from './page.js';

/** What a cached page costs beside its bytes. */
const OVERHEAD_BYTES = 400;

export interface Cached {
  page: Page;
  forget: () => void;
}

/** The memory for indexes that all buckets of a node share: a cache of pages, and their recent changes. */
export class IndexMemory {
  /** A table holds about this much, and so many recent changes become a run. */
  readonly tableBytes: number;
  readonly leafBytes: number;
  /** The weight of the recent changes of all buckets, as they last said. */
  recentBytes = 0;
  /** Least recently used first. */
  readonly #cached = new Set<Cached>();
  #cachedBytes = 0;

  constructor(private readonly cacheBytes: number) {
    this.tableBytes = Math.min(MiB, cacheBytes / 32);
    this.leafBytes = Math.min(16 * KiB, this.tableBytes / 8);
  }

  /** The weight from which a bucket's recent changes become a run. It falls when many buckets have some. */
  get freezeBytes(): number {
    return this.recentBytes > 16 * this.tableBytes ? this.leafBytes : this.tableBytes;
  }

  add(cached: Cached): void {
    this.#cached.add(cached);
    this.#cachedBytes += cached.page.bytes.length + OVERHEAD_BYTES;
    for (const oldest of this.#cached) {
      if (this.#cachedBytes <= this.cacheBytes) break;
      this.remove(oldest);
    }
  }

  touch(cached: Cached): void {
    this.#cached.delete(cached);
    this.#cached.add(cached);
  }

  remove(cached: Cached): void {
    this.#cached.delete(cached);
    this.#cachedBytes -= cached.page.bytes.length + OVERHEAD_BYTES;
    cached.forget();
  }
}
