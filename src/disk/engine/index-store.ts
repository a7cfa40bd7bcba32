import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { type Folder, systemFolder } from '../../runtime/files.js';
import type { Entry, Mutation } from './entry.js';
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

/** Holds the journal's effect up to the last index checkpoint. Safe to use once `inspect` has found no damage. */
export interface IndexStore extends IndexEntries {
  /**
   * Gives `visit` every sound entry, whatever state the file is in, and changes nothing. No write may run meanwhile.
   */
  inspect(visit: (entries: [string, Entry][]) => Promise<void> | void): Promise<IndexDamage | null>;
  /**
   * Atomically replaces all entries by those that `fill` writes. `onSwap` runs in the turn in which reads change over.
   */
  replace(fill: (fresh: IndexEntries) => Promise<void>, onSwap: () => void): Promise<void>;
  close(): Promise<void>;
}

class LmdbIndex implements IndexStore {
  readonly #folder: Folder;
  readonly #name: string;
  #opened: LmdbDatabase | null = null;
  /** The sum of the entries' checksums, once `inspect` has read them. */
  #sum = 0;

  constructor(private readonly path: string) {
    this.#folder = systemFolder(dirname(path));
    this.#name = basename(path);
  }

  get(key: string): Entry | undefined {
    return this.#database.get(key);
  }

  scan(start: string, end: string): Iterable<[string, Entry]> {
    return this.#database.scan(start, end);
  }

  write(mutations: Iterable<Mutation>): Promise<void> {
    return this.#database.write(mutations);
  }

  async inspect(visit: Parameters<IndexStore['inspect']>[0]): Promise<IndexDamage | null> {
    if (!existsSync(this.path)) return { cause: 'the index is missing', entries: 'missing' };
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
    const file = await this.#folder.open(this.#name, true);
    const pages = new LmdbPages(file, (await stat(this.path)).size);
    try {
      // A commit whose sync failed is void, but the next one would reuse its pages.
      await file.sync();
      await file.evict();
      await pages.walk(take, () => visit(sound.splice(0)));
    } finally {
      await file.close();
    }
    this.#sum = tally.sum;
    const isWhole = tally.recorded === tally.sum;
    if (!pages.sound) return { cause: 'a page of the index is damaged', entries: isWhole ? 'whole' : 'doubtful' };
    if (tally.bad > 0) return { cause: 'an index entry fails its checksum', entries: 'missing' };
    return isWhole || tally.recorded === null ? null : { cause: 'the index fails its checksum', entries: 'doubtful' };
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
export function openLmdbIndex(path: string): IndexStore {
  return new LmdbIndex(path);
}
