import type { BlobId } from '../../disk/blob-id.js';
import { MAX_IDS } from '../../disk/requests.js';
import type { Holding, Holdings } from '../../tablets/tablet.js';
import {
  decode,
  decodeVersion,
  describeKey,
  describeVersion,
  garbageName,
  idOf,
  keyIn,
  KIND,
  listIn,
  multipartName,
  nameOf,
  pastKey,
} from '../entries.js';
import { DELETED } from '../index/page.js';
import { ifLost, LostPage } from '../index/pages.js';
import { pagesOf, type Table } from '../index/table.js';
import type { Index } from '../index/view.js';
import type { Garbage, Version } from '../objects.js';
import { manifestOf } from './lists.js';
import type { BucketMachine } from './machine.js';
import { findVersion } from './versions.js';

/** A page is resumed after the name of an entry, or after this and a table's id. */
const TABLES = '~';
/** The ranges of entries that name blobs. */
const RANGES = [
  [KIND.blobs, KIND.nullSerial],
  [KIND.version, KIND.part],
] as const;

const unnamed = (blobs: BlobId[]): Holding => ({ name: null, blobs, isHeld: () => Promise.resolve(true) });

/** What cannot be looked up must count as held. */
const unlessLost = (test: Promise<boolean>): Promise<boolean> => test.catch(ifLost(true));

/** All that holds blobs in a bucket: bodies on their way in, entries of the index, and its pages. */
export class BucketHoldings implements Holdings {
  constructor(
    private readonly machine: BucketMachine,
    private readonly index: Index,
  ) {}

  async page(after: string): Promise<{ holdings: Holding[]; next: string | null }> {
    if (after.startsWith(TABLES)) return this.#tablesAfter(after.slice(TABLES.length));
    const uploads =
      after === '' ? [...this.machine.uploads.values()].map((chunks) => unnamed([...chunks.values()])) : [];
    const [start, before] = RANGES.find(([, end]) => after < end) ?? [];
    if (start === undefined) return { holdings: [], next: TABLES };
    const { holdings, next } = await this.#entries(after < start ? start : `${after}\0`, before);
    return { holdings: [...uploads, ...holdings], next: next ?? before };
  }

  watch(listener: (holding: Holding) => void): () => void {
    const watcher = (name: string, value: string): void => {
      const holding = value !== DELETED && this.#ofEntry(name, value);
      if (holding) listener(holding);
    };
    this.machine.watchers.add(watcher);
    return () => this.machine.watchers.delete(watcher);
  }

  ofVersion(key: string, version: Version): Holding {
    const { blobs } = version;
    const isHeld = async (): Promise<boolean> =>
      (await this.index.read((view) => findVersion(view, { key, version: idOf(version) })))?.[1].blobs[0] === blobs[0];
    return { name: describeVersion(key, version), key, blobs, isHeld: () => unlessLost(isHeld()) };
  }

  /** What holds a blob of this key. */
  async find(key: string, id: BlobId): Promise<Holding | undefined> {
    for (const kind of [KIND.blobs, KIND.version]) {
      for (let from: string | null = nameOf(kind, key); from !== null;) {
        const { holdings, next } = await this.#entries(from, pastKey(kind, key));
        const found = holdings.find(({ blobs }) => blobs.includes(id));
        if (found) return found;
        from = next && `${next}\0`;
      }
    }
    return undefined;
  }

  #entries(from: string, before: string): Promise<{ holdings: Holding[]; next: string | null }> {
    return this.index.read(async (view) => {
      const holdings: Holding[] = [];
      const onLost = ({ holding }: LostPage): void => void holdings.push({ ...holding, opaque: true });
      const cursor = view.scan(from, before, { uncached: true, onLost });
      for (let count = 0; await cursor.next();) {
        const holding = cursor.value === DELETED ? null : this.#ofEntry(cursor.key, cursor.value);
        if (holding?.blobs.length) holdings.push(holding);
        if ((count += holding?.blobs.length || 1) >= MAX_IDS)
          return { holdings: await this.#named(holdings), next: cursor.key };
      }
      return { holdings: await this.#named(holdings), next: null };
    });
  }

  /** Says which lists are of unfinished uploads. */
  async #named(holdings: (Holding & { list?: string })[]): Promise<Holding[]> {
    for (const holding of this.machine.usage.multiparts > 0 ? holdings : []) {
      const { key = '', list } = holding;
      if (list !== undefined && (await this.index.get(multipartName(key, list)).catch(() => undefined)) !== undefined)
        holding.name = `an unfinished upload of ${describeKey(key)}`;
    }
    return holdings;
  }

  #ofEntry(name: string, value: string): (Holding & { list?: string }) | null {
    if (name.startsWith(KIND.version)) return this.ofVersion(keyIn(name), decodeVersion(value));
    if (name.startsWith(KIND.garbage)) return unnamed(decode<Garbage>(value).blobs);
    if (!name.startsWith(KIND.blobs)) return null;
    const [key, { list, number }] = [keyIn(name), listIn(name)];
    const isHeld = (): Promise<boolean> =>
      this.index.read(async (view) => {
        const garbage = await view.get(garbageName(list));
        if ((await view.get(name)) !== value) return false;
        if (garbage === undefined || !decode<Garbage>(garbage).spare) return garbage === undefined;
        return (await manifestOf(view, key, list)).some(([chosen]) => chosen === number);
      });
    return { name: describeKey(key), key, list, blobs: decode<BlobId[]>(value), isHeld: () => unlessLost(isHeld()) };
  }

  #tablesAfter(after: string): Promise<{ holdings: Holding[]; next: string | null }> {
    const { state, pages } = this.index;
    const ofTable = async (table: Table): Promise<Holding[]> => {
      try {
        return pagesOf(table, await pages.directory(table)).map((extent) => pages.holdingOf(table, extent));
      } catch (error) {
        if (!(error instanceof LostPage)) throw error;
        return [error.holding, { ...error.holding, opaque: true }];
      }
    };
    return this.index.read(async () => {
      const tables = state.runs.flatMap((run) => run.tables.filter(({ id }) => id > after));
      const holdings: Holding[] = [];
      for (const table of tables.sort((left, right) => (left.id < right.id ? -1 : 1)))
        if (holdings.push(...(await ofTable(table))) >= MAX_IDS) return { holdings, next: TABLES + table.id };
      return { holdings, next: null };
    });
  }
}
