import type { BlobId } from '../../disk/blob-id.js';
import { Fault } from '../../runtime/fault.js';
import type { Blobs } from '../../tablets/log/channels.js';
import type { Holding } from '../../tablets/tablet.js';
import { describeIndexRange } from '../entries.js';
import type { Cached, IndexMemory } from './memory.js';
import { Page } from './page.js';
import { tableFor } from './runs.js';
import type { IndexState } from './state.js';
import type { Extent, Table } from './table.js';

export interface PageStore {
  /** Leaves out what it does not find at once. */
  read(ids: BlobId[]): Promise<Blobs>;
  /** Looks everywhere. */
  recover(id: BlobId, holding: Holding): Promise<Buffer | undefined>;
}

export class LostPage extends Fault {
  constructor(
    readonly table: Table,
    readonly extent: Extent,
    readonly holding: Holding,
  ) {
    super('CORRUPT', `no sound copy is left of ${holding.name ?? ''}; run "pilebridge bucket salvage"`);
  }
}

/** For `catch`: gives `value` where a page is lost. */
export const ifLost =
  <T>(value: T) =>
  (error: unknown): T => {
    if (error instanceof LostPage) return value;
    throw error;
  };

/** Reads one tablet's pages through the node's cache. A page that a merge has replaced meanwhile gives RACE. */
export class Pages {
  /** Not shared with other generations, since an id can stand for other bytes after a force recovery. */
  readonly #cached = new Map<BlobId, Cached>();
  readonly #loading = new Map<BlobId, Promise<Page>>();

  constructor(
    private readonly state: IndexState,
    private readonly store: PageStore,
    private readonly memory: IndexMemory,
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener('abort', () => this.forget([...this.#cached.keys()]));
  }

  directory(table: Table): Page | Promise<Page> {
    return table.mended ? new Page(table.mended) : this.page(table, table);
  }

  page(table: Table, extent: Extent): Page | Promise<Page> {
    const { id } = extent;
    const known = this.#peek(id) ?? this.#loading.get(id);
    if (known) return known;
    const loading = this.#load(table, extent).finally(() => this.#loading.delete(id));
    this.#loading.set(id, loading);
    return loading;
  }

  /** The first of these leaves, and as many of the next as come with it. A long scan must not `keep` them. */
  async leaves(table: Table, [first, ...ahead]: [Extent, ...Extent[]], keep: boolean): Promise<Map<BlobId, Page>> {
    const known = this.#peek(first.id);
    if (known) return new Map([[first.id, known]]);
    const found = await this.store.read([first, ...ahead].flatMap(({ id }) => (this.#cached.has(id) ? [] : id)));
    if (!found.has(first.id)) found.set(first.id, await this.#recover(table, first));
    return new Map([...found].map(([id, bytes]) => [id, keep ? this.keep(id, bytes) : new Page(bytes)]));
  }

  keep(id: BlobId, bytes: Buffer): Page {
    const known = this.#peek(id);
    if (known) return known;
    // The bytes may be a view of a much larger reply.
    const own = Buffer.allocUnsafeSlow(bytes.length);
    bytes.copy(own);
    const cached = { page: new Page(own), forget: () => void this.#cached.delete(id) };
    if (!this.signal.aborted) {
      this.#cached.set(id, cached);
      this.memory.add(cached);
    }
    return cached.page;
  }

  forget(ids: BlobId[]): void {
    for (const id of ids) {
      const cached = this.#cached.get(id);
      if (cached) this.memory.remove(cached);
    }
  }

  holdingOf(table: Table, { id, first, last }: Extent): Holding {
    return {
      name: describeIndexRange(first, last),
      blobs: [id],
      isHeld: () => Promise.resolve(this.#isCurrent(table)),
    };
  }

  #isCurrent({ id, last }: Table): boolean {
    return this.state.runs.some((run) => run.tables[tableFor(run, last)]?.id === id);
  }

  #peek(id: BlobId): Page | undefined {
    const cached = this.#cached.get(id);
    if (cached) this.memory.touch(cached);
    return cached?.page;
  }

  async #load(table: Table, extent: Extent): Promise<Page> {
    const { id } = extent;
    return this.keep(id, (await this.store.read([id])).get(id) ?? (await this.#recover(table, extent)));
  }

  async #recover(table: Table, extent: Extent): Promise<Buffer> {
    const holding = this.holdingOf(table, extent);
    const bytes = this.#isCurrent(table) && (await this.store.recover(extent.id, holding));
    if (bytes) return bytes;
    throw this.#isCurrent(table)
      ? new LostPage(table, extent, holding)
      : new Fault('RACE', 'the index has been merged');
  }
}
