import { existsSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { crc32 } from '@node-rs/crc32';
import { open, type RootDatabase } from 'lmdb';
import { hasCode, messageOf } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import { syncPath, systemFolder } from '../../runtime/files.js';
import { ignore } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';
import { codec, type Entry, type Mutation } from './entry.js';

/** Above the ballast, which may just have been dropped. */
const NEARLY_FULL_BYTES = 16 * MiB;

/** An ordered map that holds the journal's effect up to the last checkpoint. */
export interface IndexStore {
  get(key: string): Entry | undefined;
  /** From `start` towards `end`, which may be the lower one. Only `start` is included. */
  scan(start: string, end: string): Iterable<[string, Entry]>;
  /** Atomic, and durable when it resolves. */
  write(mutations: Iterable<Mutation>): Promise<void>;
  close(): Promise<void>;
}

function encode(key: string, { value, payload }: Entry): Buffer {
  const body = codec.pack([value, payload]);
  const stored = Buffer.allocUnsafe(4 + body.length);
  stored.writeUInt32LE(crc32(body, crc32(key)));
  body.copy(stored, 4);
  return stored;
}

function decode(key: string, stored: Buffer): Entry {
  const body = stored.subarray(4);
  if (stored.length < 4 || stored.readUInt32LE() !== crc32(body, crc32(key))) {
    throw new Fault('CORRUPT', `the index entry ${key} fails its checksum`);
  }
  const [value, payload] = codec.unpack(body) as [unknown, Entry['payload']];
  return { value, payload };
}

// With overlapping syncs, a commit would resolve before it is durable.
const openDatabase = (path: string): RootDatabase<Buffer, string> =>
  open({ path, encoding: 'binary', overlappingSync: false, eventTurnBatching: false });

/** LMDB does not sync a new file, and refuses one whose first pages were lost. */
async function create(path: string): Promise<void> {
  const fresh = `${path}.new`;
  await rm(fresh, { force: true });
  await openDatabase(fresh).close();
  await rm(`${fresh}-lock`, { force: true });
  await syncPath(fresh);
  await rename(fresh, path);
}

export async function openLmdbIndex(path: string): Promise<IndexStore> {
  const folder = systemFolder(dirname(path));
  if (!existsSync(path)) await create(path);
  // A commit whose sync failed is void, but the next one would reuse its pages.
  const file = await folder.open(basename(path), true);
  await file
    .sync()
    .then(() => file.evict())
    .finally(() => file.close());
  const database = openDatabase(path);
  return {
    get(key) {
      const stored = database.get(key);
      return stored && decode(key, stored);
    },
    *scan(start, end) {
      for (const { key, value } of database.getRange({ start, end, reverse: end < start })) {
        yield [key, decode(key, value)];
      }
    },
    async write(mutations) {
      try {
        await database.batch(() => {
          for (const [key, entry] of mutations) {
            void (entry ? database.put(key, encode(key, entry)) : database.remove(key));
          }
        });
      } catch (error) {
        // LMDB gives the cause as a second promise.
        const { commitError } = error as { commitError?: Promise<never> };
        const cause: unknown = (await commitError?.catch((reason: unknown) => reason)) ?? error;
        // If the file system has room, it is the sync that found none, and only a restart is safe.
        if (hasCode(cause, 'ENOSPC', '28') && (await folder.space()).freeBytes > NEARLY_FULL_BYTES)
          throw Object.assign(new Error(messageOf(cause)), { syscall: 'fdatasync' });
        throw cause;
      }
    },
    close: () => database.close().catch(ignore),
  };
}
