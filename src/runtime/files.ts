import { constants, fdatasync, fstatSync, readSync, writevSync } from 'node:fs';
import { chown, mkdir, open, readdir, rename, rm, stat, statfs, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { promisify } from 'node:util';
import { trim } from 'fs-native-extensions';
import { type Descriptors, descriptors } from './descriptors.js';
import { hasCode } from './errors.js';
import { evictPages } from './page-cache.js';
import { mapLimited, sum } from './tasks.js';
import { KiB } from './units.js';

export interface File {
  /** Shorter than `length` only at the end of the file. */
  read(offset: number, length: number): Promise<Buffer>;
  /** Fills a small buffer without leaving the turn. False if that would hold up the node, or the file ends. */
  readNow(offset: number, into: Buffer): boolean;
  write(offset: number, parts: Buffer[]): Promise<void>;
  sync(): Promise<void>;
  /**
   * After a sync, makes reads show what the drive holds. A sync that failed earlier, perhaps in a process that died
   * without seeing it, leaves pages in the cache that pass for durable. On ext4 even writing them again does not help.
   */
  evict(): Promise<void>;
  truncate(length: number): Promise<void>;
  /** Gives the range's space back. It then reads as zeros. */
  punch(offset: number, length: number): Promise<void>;
  allocatedBytes(): Promise<number>;
  /** 0 once the file has been removed. */
  length(): number;
  close(): Promise<void>;
}

export interface Space {
  totalBytes: number;
  freeBytes: number;
}

/** One flat folder. A new file's name survives a crash only after `sync`. */
export interface Folder {
  list(): Promise<{ name: string; sizeBytes: number; allocatedBytes: number }[]>;
  /** Creates the file if it is missing, unless it must exist. */
  open(name: string, mustExist?: boolean): Promise<File>;
  remove(name: string): Promise<void>;
  /** Replaces any file named `to`. */
  rename(from: string, to: string): Promise<void>;
  sync(): Promise<void>;
  space(): Promise<Space>;
  /** What its calls wait for when the process is out of open files. */
  descriptors?: Descriptors;
}

/** Whether a file or its file system may not be written. LMDB gives the error's number, and Node its name. */
export const isDenied = (error: unknown): boolean => hasCode(error, 'EPERM', 'EACCES', 'EROFS', '1', '13', '30');

const PAGE_BYTES = 4 * KiB;

/** Like `file.read`, but pages that the drive cannot read come back as zeros. For content that has checksums. */
export async function readAround(file: File, offset: number, length: number): Promise<Buffer> {
  try {
    return await file.read(offset, length);
  } catch (error) {
    if (!hasCode(error, 'EIO')) throw error;
    if (length <= PAGE_BYTES) return Buffer.alloc(length);
    const half = PAGE_BYTES * Math.ceil(length / PAGE_BYTES / 2);
    return Buffer.concat([await readAround(file, offset, half), await readAround(file, offset + half, length - half)]);
  }
}

export async function syncPath(path: string): Promise<void> {
  const handle = await open(path, 'r');
  await handle.sync().finally(() => handle.close());
}

/** Creates a folder and its parents so that they survive a power loss. */
export async function makeDurableFolder(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  if (first === undefined) return;
  for (let made = path; made.length >= first.length; made = dirname(made)) await syncPath(dirname(made));
}

/** A reader sees the old content or the new, also after a crash. A file that was there keeps its owner and mode. */
export async function replaceFile(path: string, text: string | Buffer, mode: number): Promise<void> {
  const fresh = `${path}.${process.pid}.new`;
  const before = await stat(path).catch(() => null);
  await writeFile(fresh, text, { mode: before?.mode ?? mode, flush: true });
  if (before && process.getuid?.() === 0) await chown(fresh, before.uid, before.gid);
  await rename(fresh, path);
  await syncPath(dirname(path));
}

const STAT_BLOCK_BYTES = 512;

const INLINE_BYTES = 256 * KiB;
const SLOW_MS = 0.25;
const [MOST_CREDIT_MS, CREDIT_PER_MS] = [50, 0.1];

/**
 * A small read or write that the page cache serves costs far less than handing it to a thread, so it is done inline.
 * Those that turn out slow hold up the whole node, and may take a tenth of its time; beyond that, threads take over.
 */
class InlineIo {
  #creditMs = MOST_CREDIT_MS;
  #lastMs = 0;
  #turn: Promise<void> | null = null;

  /** Lets this turn's messages leave first, so that the other piles work at the same time. */
  turn(): Promise<void> {
    return (this.#turn ??= setImmediate().then(() => void (this.#turn = null)));
  }

  /** Null if it must go to a thread. */
  attempt(sizeBytes: number, call: () => number): number | null {
    const startMs = performance.now();
    this.#creditMs = Math.min(MOST_CREDIT_MS, this.#creditMs + (startMs - this.#lastMs) * CREDIT_PER_MS);
    this.#lastMs = startMs;
    if (sizeBytes > INLINE_BYTES || this.#creditMs < 0) return null;
    const doneBytes = call();
    const tookMs = performance.now() - startMs;
    if (tookMs > SLOW_MS) this.#creditMs -= tookMs;
    return doneBytes;
  }
}

const inline = new InlineIo();
const datasync = promisify(fdatasync);

async function openFile(path: string, mustExist: boolean): Promise<File> {
  const handle = await open(path, constants.O_RDWR | (mustExist ? 0 : constants.O_CREAT), 0o600);
  return {
    async read(offset, length) {
      if (length <= INLINE_BYTES) await inline.turn();
      const buffer = Buffer.allocUnsafe(length);
      let filled = 0;
      while (filled < length) {
        const bytesRead =
          inline.attempt(length, () => readSync(handle.fd, buffer, filled, length - filled, offset + filled)) ??
          (await handle.read(buffer, filled, length - filled, offset + filled)).bytesRead;
        if (bytesRead === 0) break;
        filled += bytesRead;
      }
      return filled === length ? buffer : buffer.subarray(0, filled);
    },
    readNow: (offset, into) =>
      inline.attempt(into.length, () => readSync(handle.fd, into, 0, into.length, offset)) === into.length,
    async write(offset, parts) {
      const sizeBytes = sum(parts.map((part) => part.length));
      if (sizeBytes <= INLINE_BYTES) await inline.turn();
      let written =
        inline.attempt(sizeBytes, () => writevSync(handle.fd, parts, offset)) ??
        (await handle.writev(parts, offset)).bytesWritten;
      if (written === sizeBytes) return;
      // A short write hides its cause, which the next call reports.
      const whole = Buffer.concat(parts);
      while (written < whole.length) {
        written += (await handle.write(whole, written, whole.length - written, offset + written)).bytesWritten;
      }
    },
    sync: () => datasync(handle.fd),
    evict: () => evictPages(handle.fd),
    truncate: (length) => handle.truncate(length),
    punch: (offset, length) => trim(handle.fd, offset, length),
    allocatedBytes: async () => (await handle.stat()).blocks * STAT_BLOCK_BYTES,
    length() {
      const { nlink, size } = fstatSync(handle.fd);
      return nlink > 0 ? size : 0;
    },
    close: () => handle.close(),
  };
}

export function systemFolder(path: string): Folder {
  return {
    async list() {
      const names = await descriptors.patiently(() => readdir(path));
      return mapLimited(names, 64, async (name) => {
        const { size, blocks } = await stat(join(path, name));
        return { name, sizeBytes: size, allocatedBytes: blocks * STAT_BLOCK_BYTES };
      });
    },
    open: (name, mustExist = false) => descriptors.patiently(() => openFile(join(path, name), mustExist)),
    remove: (name) => rm(join(path, name), { force: true }),
    rename: (from, to) => rename(join(path, from), join(path, to)),
    sync: () => descriptors.patiently(() => syncPath(path)),
    descriptors,
    async space() {
      const { blocks, bavail, bsize } = await statfs(path);
      return { totalBytes: blocks * bsize, freeBytes: bavail * bsize };
    },
  };
}
