import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { Budget } from './budget.js';
import { PilebridgeError } from './errors.js';

const [POSIX_FADV_DONTNEED, MADV_DONTNEED] = [4, 4];

type Advise = (fd: number, offset: number, length: number, advice: number) => Promise<unknown>;
let loaded: Promise<Advise> | undefined;
/** koffi refuses more than 256 calls at once. */
const calls = new Budget(16);

/** Node has no such call. Commands do not need it, so it loads late. */
async function loadAdvise(): Promise<Advise> {
  const { default: koffi } = await import('koffi');
  return promisify(koffi.load(null).func('int posix_fadvise(int, long, long, int)').async) as Advise;
}

/** Drops the file's clean pages from Linux's page cache, except those that are mapped. */
export async function evictPages(fd: number): Promise<void> {
  if (process.platform !== 'linux') return;
  const advise = await (loaded ??= loadAdvise());
  const errno = await calls.spend(1, () => advise(fd, 0, 0, POSIX_FADV_DONTNEED));
  if (errno === 0) return;
  throw new PilebridgeError(
    'FAULT',
    `posix_fadvise failed with error ${String(errno)}.`,
    'Keep the data folder on a local file system, and allow the node that system call.',
  );
}

let madvise: ((address: bigint, length: bigint, advice: number) => unknown) | undefined;

/** Must have resolved before `unmapPages` does anything. */
export async function loadUnmapping(): Promise<void> {
  if (process.platform !== 'linux') return;
  madvise ??= (await import('koffi')).default.load(null).func('int madvise(uintptr_t, size_t, int)');
}

/**
 * Once the process has more than `mostBytes` of files resident, takes this file's pages out of that. They stay in the page
 * cache. No other thread may be changing the file's mappings.
 */
export function unmapPages(inode: bigint, mostBytes: number): void {
  if (!madvise) return;
  const [, residentKiB] = /RssFile:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'latin1')) ?? [];
  if (1024 * Number(residentKiB) <= mostBytes) return;
  const shared = new RegExp(`^(\\w+)-(\\w+) r--s \\S+ \\S+ ${inode} `, 'gm');
  for (const [, start, end] of readFileSync('/proc/self/maps', 'latin1').matchAll(shared))
    madvise(BigInt(`0x${start ?? 0}`), BigInt(`0x${end ?? 0}`) - BigInt(`0x${start ?? 0}`), MADV_DONTNEED);
}
