import { crc32 } from '@node-rs/crc32';
import { checkFormat, hasCode, required } from '../../runtime/errors.js';
import { type File, type Folder, readAround } from '../../runtime/files.js';
import { codec } from '../engine/entry.js';

const NAMES = ['runs.0', 'runs.1'] as const;
const FORMAT = 2;
/** The checksum and the length of what follows. */
const HEADER_BYTES = 8;
/** Far above the 512 nodes and the runs that one can list. */
const MAX_BYTES = 1 << 20;

interface Saved<State> {
  format: number;
  serial: number;
  state: State;
}

const checksumOf = (storeId: string, body: Buffer): number => crc32(body, crc32(`${storeId}/runs`));

async function read<State>(file: File, storeId: string): Promise<Saved<State> | null> {
  const header = await readAround(file, 0, HEADER_BYTES);
  if (header.length < HEADER_BYTES || header.readUInt32LE(4) > MAX_BYTES) return null;
  const body = await readAround(file, HEADER_BYTES, header.readUInt32LE(4));
  if (checksumOf(storeId, body) !== header.readUInt32LE()) return null;
  const saved = codec.unpack(body) as Saved<State>;
  checkFormat("The store's list of runs", saved.format, FORMAT);
  return saved;
}

const newestOf = <State>(all: (Saved<State> | null)[]): Saved<State> | undefined =>
  all.filter((saved) => saved !== null).sort((left, right) => right.serial - left.serial)[0];

/** What a stopped node saved last. Nothing is changed. */
export async function readRunFiles<State>(folder: Folder, storeId: string): Promise<State | null> {
  const reads = NAMES.map(async (name) => {
    const file = await folder.open(name, true).catch((error: unknown) => {
      if (hasCode(error, 'ENOENT')) return null;
      throw error;
    });
    return file && read<State>(file, storeId).finally(() => file.close());
  });
  return newestOf(await Promise.all(reads))?.state ?? null;
}

/**
 * One value in two files that are overwritten in turn, so a crash tears at most the older copy. They lie apart from the
 * journal, since they must outlast its tail to tell that it was cut.
 */
export class RunFiles<State> {
  private constructor(
    private readonly storeId: string,
    private readonly files: File[],
    private serial: number,
  ) {}

  static async open<State>(folder: Folder, storeId: string): Promise<[RunFiles<State>, State | null]> {
    const files = await Promise.all(NAMES.map((name) => folder.open(name)));
    // After a kill or a failed sync, the last save may be only in the page cache.
    for (const file of files) await file.sync().then(() => file.evict());
    await folder.sync();
    const newest = newestOf(await Promise.all(files.map((file) => read<State>(file, storeId))));
    return [new RunFiles(storeId, files, newest?.serial ?? 0), newest?.state ?? null];
  }

  /** Calls must not overlap. `retried` repeats a write that found no space. */
  async save(state: State, retried: (write: () => Promise<void>) => Promise<void>): Promise<void> {
    const serial = ++this.serial;
    const body = Buffer.from(codec.pack({ format: FORMAT, serial, state } satisfies Saved<State>));
    const header = Buffer.allocUnsafe(HEADER_BYTES);
    header.writeUInt32LE(checksumOf(this.storeId, body));
    header.writeUInt32LE(body.length, 4);
    const file = required(this.files[serial % NAMES.length], 'run file');
    await retried(() => file.write(0, [header, body]));
    await file.sync();
  }
}
