import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { type Folder, systemFolder } from '../../runtime/files.js';
import type { Entry, Mutation } from './entry.js';
import { IndexSeal, LEAST_SEALED_BYTES } from './index-seal.js';
import { decode, LmdbDatabase, SUM_KEY } from './lmdb-database.js';
import { LmdbPages } from './lmdb-pages.js';

/** An ordered map. `get`, `scan` and `write` throw CORRUPT where a bad entry may affect the outcome. */
export interface IndexEntries {
  get(key: string): Entry | undefined;
  /** From `start` towards `end`, which may be the lower one. Only `start` is included. */
  scan(start: string, end: string): Iterable<[string, Entry]>;
  /** Atomic, and durable when it resolves. */
  write(mutations: Iterable<Mutation>): Promise<void>;
}

export interface IndexDamage {
  cause: string;
  /** What is wrong with the entries: nothing, some are missing, or some may also be stale. */
  entries: 'whole' | 'missing' | 'doubtful';
}

/** Gives `visit` every sound entry, whatever state the file is in, and changes nothing. */
export type Inspection = (visit: (entries: [string, Entry][]) => Promise<void> | void) => Promise<IndexDamage | null>;

/**
 * Holds the journal's effect up to the last index checkpoint. Safe to use once `inspect` has found no damage, or after
 * `resume`.
 */
export interface IndexStore extends IndexEntries {
  /** No write may run meanwhile. */
  inspect: Inspection;
  /** Lets the next process `resume`, unless a write fails or anything else touches the file. */
  seal(): void;
  /** Null without an intact seal. Otherwise an inspection of the entries as of now, beside which writes may run. */
  resume(): Promise<Inspection | null>;
  /**
   * Atomically replaces all entries by those that `fill` writes. `onSwap` runs in the turn in which reads change over.
   */
  replace(fill: (fresh: IndexEntries) => Promise<void>, onSwap: () => void): Promise<void>;
  close(): Promise<void>;
}

async function walk(
  pages: LmdbPages,
  visit: Parameters<Inspection>[0],
): Promise<{ damage: IndexDamage | null; sum: number }> {
  const tally = { sum: 0, recorded: null as unknown, bad: 0 };
  const sound: [string, Entry][] = [];
  const take = (bytes: Buffer, stored: Buffer): boolean => {
    const [key, entry] = [bytes.toString(), decode(bytes, stored)];
    if (!entry) tally.bad += 1;
    else if (key === SUM_KEY) tally.recorded = entry.value;
    else {
      tally.sum = (tally.sum + stored.readUInt32LE()) >>> 0;
      sound.push([key, entry]);
    }
    return entry !== null;
  };
  await pages.walk(take, () => visit(sound.splice(0)));
  const { sum, recorded, bad } = tally;
  if (!pages.sound)
    return {
      sum,
      damage: { cause: 'a page of the index is damaged', entries: recorded === sum ? 'whole' : 'doubtful' },
    };
  if (bad > 0) return { sum, damage: { cause: 'an index entry fails its checksum', entries: 'missing' } };
  return {
    sum,
    damage:
      recorded === sum || recorded === null ? null : { cause: 'the index fails its checksum', entries: 'doubtful' },
  };
}

class LmdbIndex implements IndexStore {
  readonly #folder: Folder;
  readonly #name: string;
  #opened: LmdbDatabase | null = null;
  /** The sum of the entries' checksums, once `inspect` has read them. */
  #sum = 0;
  readonly #seal: IndexSeal;
  #isSealed = false;
  /** A write is under way, or one has failed. */
  #isUnsure = false;

  constructor(
    private readonly path: string,
    leastSealedBytes: number,
  ) {
    this.#folder = systemFolder(dirname(path));
    this.#name = basename(path);
    this.#seal = new IndexSeal(path, leastSealedBytes);
  }

  get(key: string): Entry | undefined {
    return this.#database.get(key);
  }

  scan(start: string, end: string): Iterable<[string, Entry]> {
    return this.#database.scan(start, end);
  }

  async write(mutations: Iterable<Mutation>): Promise<void> {
    this.#isUnsure = true;
    await this.#database.write(mutations);
    this.#isUnsure = false;
    if (this.#isSealed) this.seal();
  }

  seal(): void {
    this.#isSealed = true;
    if (!this.#isUnsure) this.#seal.set();
  }

  async inspect(visit: Parameters<Inspection>[0]): Promise<IndexDamage | null> {
    if (!existsSync(this.path)) return { cause: 'the index is missing', entries: 'missing' };
    const file = await this.#folder.open(this.#name, true);
    try {
      // A commit whose sync failed is void, but the next one would reuse its pages.
      await file.sync();
      await file.evict();
      const { damage, sum } = await walk(await LmdbPages.open(file, (await stat(this.path)).size), visit);
      this.#sum = sum;
      return damage;
    } finally {
      await file.close();
    }
  }

  async resume(): Promise<Inspection | null> {
    if (!this.#seal.take()) return null;
    const file = await this.#folder.open(this.#name, true);
    const pages = await LmdbPages.open(file, (await stat(this.path)).size);
    if (!pages.sound) return file.close().then(() => null);
    const database = (this.#opened = new LmdbDatabase(this.path));
    database.pin();
    return async (visit) => {
      try {
        return (await walk(pages, visit)).damage;
      } finally {
        database.unpin();
        await file.close();
      }
    };
  }

  async replace(fill: (fresh: IndexEntries) => Promise<void>, onSwap: () => void): Promise<void> {
    const name = `${this.#name}.new`;
    await this.#folder.remove(name);
    const fresh = new LmdbDatabase(`${this.path}.new`, 0);
    try {
      await fill(fresh);
      // LMDB syncs a new file only with its first commit.
      await fresh.write([]);
      await this.#folder.rename(name, this.#name);
      await this.#folder.sync();
    } catch (error) {
      await fresh.close();
      await this.#folder.remove(name);
      throw error;
    }
    const old = this.#opened;
    this.#opened = fresh;
    onSwap();
    await old?.close();
  }

  async close(): Promise<void> {
    await this.#opened?.close();
  }

  get #database(): LmdbDatabase {
    return (this.#opened ??= new LmdbDatabase(this.path, this.#sum));
  }
}

/** Touches no file yet. */
export function openLmdbIndex(path: string, leastSealedBytes = LEAST_SEALED_BYTES): IndexStore {
  return new LmdbIndex(path, leastSealedBytes);
}
