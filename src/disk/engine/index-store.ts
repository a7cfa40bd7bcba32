import { basename, dirname } from 'node:path';
import { crc32 } from '@node-rs/crc32';
import { open } from 'lmdb';
import { Fault } from '../../runtime/fault.js';
import { systemFolder } from '../../runtime/files.js';
import { ignore } from '../../runtime/tasks.js';
import { codec, type Entry, type Mutation } from './entry.js';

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

/** A commit whose sync failed is void, but the next one reuses its pages. */
async function evict(path: string): Promise<void> {
  const file = await systemFolder(dirname(path)).open(basename(path));
  await file
    .sync()
    .then(() => file.evict())
    .finally(() => file.close());
}

export async function openLmdbIndex(path: string): Promise<IndexStore> {
  await evict(path);
  // With overlapping syncs, a commit would resolve before it is durable.
  const database = open<Buffer, string>({ path, encoding: 'binary', overlappingSync: false, eventTurnBatching: false });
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
        await Promise.resolve((error as { commitError?: Promise<never> }).commitError).finally(() => evict(path));
        throw error;
      }
    },
    close: () => database.close().catch(ignore),
  };
}
