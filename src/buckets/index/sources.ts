import type { BlobId } from '../../disk/blob-id.js';
import type { Page } from './page.js';
import { LostPage, type Pages } from './pages.js';
import { type Run, tableFor } from './runs.js';
import type { Tree } from './state.js';
import { type Extent, leafIn, type Table } from './table.js';

const MOST_AHEAD = 16;

/** A place in one layer of the index. It only moves forward. */
export interface Source {
  /** Null at the end. Without a `value`, it only says that no entry comes before it. */
  key: string | null;
  value: string | null;
  seek(key: string): void;
  next(): void;
  /** Brings the source nearer to having a value. */
  load?(): Promise<void>;
}

export interface Reading {
  /** For a scan that would push all else out of the cache. */
  uncached?: boolean;
  /** Makes the scan go on past a lost page, so that older entries may show through. */
  onLost?: (lost: LostPage) => void;
}

export class TreeSource implements Source {
  key: string | null = null;
  value: string | null = null;
  #rest: Iterator<[string, string], undefined> = [].values();

  constructor(private readonly tree: Tree) {}

  seek(key: string): void {
    this.#rest = this.tree.entries(key);
    this.next();
  }

  next(): void {
    [this.key, this.value] = this.#rest.next().value ?? [null, null];
  }
}

/** Reads a page only when an entry of it is needed, so a lost page fails no scan that ends before it. */
export class RunSource implements Source {
  key: string | null = null;
  value: string | null = null;
  readBytes = 0;
  #table: Table | undefined;
  #directory: Page | undefined;
  /** The leaf that has `key`, with its index in the directory. */
  #leaf: { extent: Extent; index: number; page: Page | undefined } | undefined;
  #at = 0;
  #ahead = new Map<BlobId, Page>();
  /** Doubles for as long as the leaves are read in a row. */
  #stride = 1;

  constructor(
    private readonly run: Run,
    private readonly pages: Pages,
    private readonly reading: Reading,
  ) {}

  seek(target: string): void {
    const key = target < this.run.from ? this.run.from : target;
    if (!this.#table || key > this.#table.last)
      [this.#table, this.#directory, this.#leaf] = [this.run.tables[tableFor(this.run, key)], undefined, undefined];
    const [table, directory] = [this.#table, this.#directory];
    if (table && directory && (!this.#leaf || key > this.#leaf.extent.last)) {
      const index = Math.max(1, directory.find(key));
      const extent = leafIn(directory, table.id, index);
      if (this.#leaf && index > this.#leaf.index + 1) this.#stride = 1;
      this.#leaf = { extent, index, page: this.#ahead.get(extent.id) };
    }
    const page = this.#leaf?.page;
    const first = (this.#leaf?.extent ?? table)?.first ?? null;
    if (page) this.#show(page, page.find(key));
    else [this.key, this.value] = [first !== null && first < key ? key : first, null];
  }

  next(): void {
    const page = this.#leaf?.page;
    if (page && this.#at + 1 < page.count) this.#show(page, this.#at + 1);
    else this.seek(`${this.key ?? ''}\0`);
  }

  async load(): Promise<void> {
    const [table, directory, leaf, key] = [this.#table, this.#directory, this.#leaf, this.key];
    if (!table || key === null) return;
    try {
      if (directory && leaf) {
        const count = Math.min(this.#stride, directory.count - leaf.index) - 1;
        const ahead = Array.from({ length: count }, (_, at) => leafIn(directory, table.id, leaf.index + 1 + at));
        this.#stride = Math.min(MOST_AHEAD, 2 * this.#stride);
        this.#ahead = await this.pages.leaves(table, [leaf.extent, ...ahead], !this.reading.uncached);
        for (const { bytes } of this.#ahead.values()) this.readBytes += bytes.length;
        leaf.page = this.#ahead.get(leaf.extent.id);
      } else this.#directory = await this.pages.directory(table);
      this.seek(key);
    } catch (error) {
      if (!(error instanceof LostPage && this.reading.onLost)) throw error;
      this.reading.onLost(error);
      this.seek(`${error.extent.last}\0`);
    }
  }

  #show(page: Page, at: number): void {
    this.#at = at;
    this.key = page.key(at);
    this.value = page.value(at);
  }
}
