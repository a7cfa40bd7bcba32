import { mkdtempSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { crc32 } from '@node-rs/crc32';
import { open, type RootDatabase, type Transaction } from 'lmdb';
import { hasCode, messageOf } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { systemFolder } from '../../runtime/files.js';
import { loadUnmapping, unmapPages } from '../../runtime/page-cache.js';
import { ignore } from '../../runtime/tasks.js';
import { KiB, MiB } from '../../runtime/units.js';
import { codec, type Entry, type Mutation } from './entry.js';

/** The sum of the checksums of all other entries, so that one that is gone or stale shows. Format 1 has none. */
export const SUM_KEY = '!sum';
/** Above the ballast, which may just have been dropped. */
const NEARLY_FULL_BYTES = 16 * MiB;
const LOCK_BYTES = 16 * KiB;
/** New blobs are looked up in a few gaps again and again. */
const KNOWN_GAPS = 32;
/** The map would otherwise show the whole index as the node's memory. It is looked at after so many reads. */
const [MOST_MAPPED_BYTES, READS_PER_LOOK] = [96 * MiB, 256];
const [LOWEST_KEY, HIGHEST_KEY] = ['', '\uffff'];

function encode(key: string, { value, payload }: Entry): Buffer {
  const body = codec.pack([value, payload]);
  const stored = Buffer.allocUnsafe(4 + body.length);
  stored.writeUInt32LE(crc32(body, crc32(key)));
  body.copy(stored, 4);
  return stored;
}

/** Null if the entry fails its checksum, which covers the key too. */
export function decode(key: string | Buffer, stored: Buffer): Entry | null {
  const body = stored.subarray(4);
  if (stored.length <= 4 || stored.readUInt32LE() !== crc32(body, crc32(key))) return null;
  const [value, payload] = codec.unpack(body) as [unknown, Entry['payload']];
  return { value, payload };
}

function checked(key: unknown, stored: Buffer): [string, Entry] {
  const entry = typeof key === 'string' && decode(key, stored);
  if (!entry) throw new Fault('CORRUPT', 'an index entry fails its checksum');
  return [key, entry];
}

const asCorrupt = (error: unknown): Fault =>
  isFault(error) ? error : new Fault('CORRUPT', `the index cannot be read: ${messageOf(error)}`);

/**
 * LMDB writes to its lock file through a mapping, which is a bus error on a store that is full or has turned read-only.
 * It is therefore opened through a link elsewhere, beside which it puts that file. The data folder has its own lock.
 */
function openBesideLock(path: string): RootDatabase<Buffer, string> {
  let failure: unknown;
  for (const parent of ['/dev/shm', tmpdir(), dirname(path)]) {
    let folder: string | null = null;
    try {
      folder = mkdtempSync(join(parent, 'pilebridge-lock-'));
      const link = join(folder, 'index.mdb');
      symlinkSync(resolve(path), link);
      writeFileSync(`${link}-lock`, Buffer.alloc(LOCK_BYTES));
      // With overlapping syncs, a commit would resolve before it is durable.
      return open({ path: link, encoding: 'binary', overlappingSync: false, eventTurnBatching: false });
    } catch (error) {
      failure = error;
    } finally {
      if (folder) rmSync(folder, { recursive: true, force: true });
    }
  }
  throw failure;
}

/**
 * Checksummed entries in an open LMDB file. A key with a flipped bit misleads every search that passes it, and such a
 * search ends beside it. So an absence is believed only if the entries on both sides are sound.
 */
export class LmdbDatabase {
  readonly #database: RootDatabase<Buffer, string>;
  readonly #inode: bigint;
  #reads = 0;
  /** LMDB's own thread may move the map then. */
  #isWriting = false;
  #pinned: Transaction | null = null;
  #gaps: [after: string, before: string][] = [];

  constructor(
    private readonly path: string,
    /** Without it, the recorded one is believed. */
    private sum?: number,
  ) {
    this.#database = openBesideLock(path);
    this.#inode = statSync(path, { bigint: true }).ino;
    loadUnmapping().catch(ignore);
  }

  /** Keeps writes from reusing the pages of the present state, until `unpin`. */
  pin(): void {
    this.#pinned = this.#database.useReadTransaction();
  }

  unpin(): void {
    this.#pinned?.done();
    this.#pinned = null;
  }

  get(key: string): Entry | undefined {
    if (this.#gaps.some(([after, before]) => after < key && key < before)) return undefined;
    const stored = this.#stored(key);
    if (stored) return checked(key, stored)[1];
    const gap: [string, string] = [this.#nearest(key, true) ?? LOWEST_KEY, this.#nearest(key, false) ?? HIGHEST_KEY];
    this.#gaps = [gap, ...this.#gaps.slice(0, KNOWN_GAPS - 1)];
    return undefined;
  }

  *scan(start: string, end: string): Generator<[string, Entry]> {
    const reverse = end < start;
    this.#nearest(start, !reverse);
    for (const found of this.#from(start, reverse)) {
      if (reverse ? found[0] <= end : found[0] >= end) return;
      this.#countRead();
      if (found[0] !== SUM_KEY) yield found;
    }
  }

  async write(mutations: Iterable<Mutation>): Promise<void> {
    const changes = new Map([...mutations].map(([key, entry]) => [key, entry && encode(key, entry)]));
    let sum = this.sum ?? (this.get(SUM_KEY)?.value as number);
    for (const [key, stored] of changes) {
      const before = this.#stored(key);
      if (before) checked(key, before);
      sum = (sum - (before?.readUInt32LE() ?? 0) + (stored?.readUInt32LE() ?? 0)) >>> 0;
    }
    changes.set(SUM_KEY, encode(SUM_KEY, { value: sum, payload: null }));
    try {
      this.#isWriting = true;
      await this.#database.batch(() => {
        for (const [key, stored] of changes)
          void (stored ? this.#database.put(key, stored) : this.#database.remove(key));
      });
      this.sum = sum;
    } catch (error) {
      throw await this.#causeOf(error);
    } finally {
      this.#gaps = [];
      this.#isWriting = false;
    }
  }

  close(): Promise<void> {
    this.unpin();
    return this.#database.close().catch(ignore);
  }

  #countRead(): void {
    if (++this.#reads < READS_PER_LOOK || this.#isWriting) return;
    this.#reads = 0;
    try {
      unmapPages(this.#inode, MOST_MAPPED_BYTES);
    } catch {
      // The node may be out of open files.
    }
  }

  #stored(key: string): Buffer | undefined {
    this.#countRead();
    try {
      return this.#database.get(key);
    } catch (error) {
      throw asCorrupt(error);
    }
  }

  *#from(start: string, reverse: boolean): Generator<[string, Entry]> {
    try {
      for (const { key, value } of this.#database.getRange({ start, reverse })) yield checked(key, value);
    } catch (error) {
      throw asCorrupt(error);
    }
  }

  #nearest(key: string, reverse: boolean): string | undefined {
    const [found] = this.#from(key, reverse);
    return found?.[0];
  }

  async #causeOf(error: unknown): Promise<unknown> {
    // LMDB gives the cause as a second promise, with a number that is negative if the error is its own.
    const { commitError } = error as { commitError?: Promise<never> };
    const cause: unknown = (await commitError?.catch((reason: unknown) => reason)) ?? error;
    if (Number((cause as { code?: unknown }).code) < 0) return asCorrupt(cause);
    // If the file system has room, it is the sync that found none, and only a restart is safe.
    if (
      hasCode(cause, 'ENOSPC', '28') &&
      (await systemFolder(dirname(this.path)).space()).freeBytes > NEARLY_FULL_BYTES
    )
      return Object.assign(new Error(messageOf(cause)), { syscall: 'fdatasync' });
    return cause;
  }
}
