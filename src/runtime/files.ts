import { constants } from 'node:fs';
import { chown, mkdir, open, readdir, rename, rm, stat, statfs, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { trim } from 'fs-native-extensions';
import { mapLimited, sum } from './tasks.js';

export interface File {
  /** Shorter than `length` only at the end of the file. */
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, parts: Buffer[]): Promise<void>;
  sync(): Promise<void>;
  truncate(length: number): Promise<void>;
  /** Gives the range's space back. It then reads as zeros. */
  punch(offset: number, length: number): Promise<void>;
  allocatedBytes(): Promise<number>;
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
  sync(): Promise<void>;
  space(): Promise<Space>;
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
export async function replaceFile(path: string, text: string, mode: number): Promise<void> {
  const fresh = `${path}.${process.pid}.new`;
  const before = await stat(path).catch(() => null);
  await writeFile(fresh, text, { mode: before?.mode ?? mode, flush: true });
  if (before && process.getuid?.() === 0) await chown(fresh, before.uid, before.gid);
  await rename(fresh, path);
  await syncPath(dirname(path));
}

const STAT_BLOCK_BYTES = 512;

async function openFile(path: string, mustExist: boolean): Promise<File> {
  const handle = await open(path, constants.O_RDWR | (mustExist ? 0 : constants.O_CREAT), 0o600);
  return {
    async read(offset, length) {
      const buffer = Buffer.allocUnsafe(length);
      let filled = 0;
      while (filled < length) {
        const { bytesRead } = await handle.read(buffer, filled, length - filled, offset + filled);
        if (bytesRead === 0) break;
        filled += bytesRead;
      }
      return buffer.subarray(0, filled);
    },
    async write(offset, parts) {
      let written = (await handle.writev(parts, offset)).bytesWritten;
      if (written === sum(parts.map((part) => part.length))) return;
      // A short write hides its cause, which the next call reports.
      const whole = Buffer.concat(parts);
      while (written < whole.length) {
        written += (await handle.write(whole, written, whole.length - written, offset + written)).bytesWritten;
      }
    },
    sync: () => handle.datasync(),
    truncate: (length) => handle.truncate(length),
    punch: (offset, length) => trim(handle.fd, offset, length),
    allocatedBytes: async () => (await handle.stat()).blocks * STAT_BLOCK_BYTES,
    close: () => handle.close(),
  };
}

export function systemFolder(path: string): Folder {
  return {
    async list() {
      const names = await readdir(path);
      return mapLimited(names, 64, async (name) => {
        const { size, blocks } = await stat(join(path, name));
        return { name, sizeBytes: size, allocatedBytes: blocks * STAT_BLOCK_BYTES };
      });
    },
    open: (name, mustExist = false) => openFile(join(path, name), mustExist),
    remove: (name) => rm(join(path, name), { force: true }),
    sync: () => syncPath(path),
    async space() {
      const { blocks, bavail, bsize } = await statfs(path);
      return { totalBytes: blocks * bsize, freeBytes: bavail * bsize };
    },
  };
}
