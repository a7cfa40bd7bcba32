import { open, readFile } from 'node:fs/promises';
import { crc32 } from '@node-rs/crc32';
import { checkFormat, hasCode } from '../runtime/errors.js';
import { hex } from './blob-id.js';

export const DISK_FORMAT = 2;

export interface Owner {
  cluster: string;
  node: string;
}

export interface Identity extends Owner {
  storeId: string;
  /** Format 1 has no checksum, so only the journal can confirm its store id. */
  format: number;
  /** The file fails its checksum. The other fields are what could be read, or empty. */
  damaged: boolean;
}

type Names = Owner & { storeId: string };

const checksumOf = (format: unknown, { cluster, node, storeId }: Names): string =>
  hex(crc32(JSON.stringify(['identity', format, cluster, node, storeId])), 8);

export function encodeIdentity({ cluster, node, storeId }: Names): string {
  const names = { cluster, node, storeId };
  return JSON.stringify({ format: DISK_FORMAT, ...names, checksum: checksumOf(DISK_FORMAT, names) });
}

function parse(text: string): { format?: unknown; checksum?: unknown } {
  try {
    return (JSON.parse(text) as object | null) ?? {};
  } catch {
    return {};
  }
}

/** Null if there is no such file. Throws for a newer format. */
export async function readIdentityFile(path: string): Promise<Identity | null> {
  const text = await readFile(path, 'utf8').catch((error: unknown) => {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return null;
    throw error;
  });
  if (text === null) return null;
  // The names are picked out of the text, so that a file that no longer parses still says whose it is.
  const field = (name: string): string => new RegExp(`"${name}"\\s*:\\s*"([^"]*)"`).exec(text)?.[1] ?? '';
  const names = { cluster: field('cluster'), node: field('node'), storeId: field('storeId') };
  const { format, checksum } = parse(text);
  // If the checksum is that of this format, it is the number that is damaged.
  const isNewer = typeof format === 'number' && format > DISK_FORMAT && checksum !== checksumOf(DISK_FORMAT, names);
  if (isNewer) checkFormat(path, format, DISK_FORMAT);
  const sound =
    format === 1
      ? checksum === undefined && /^[0-9a-f]{16}$/.test(names.storeId)
      : checksum === checksumOf(format, names);
  return { ...names, format: format === 1 ? 1 : DISK_FORMAT, damaged: !sound };
}

/**
 * Rewrites the file in place, which a full file system allows. The old text is first padded to the new length, so that
 * the second write changes one sector and no size: a crash leaves either text whole.
 */
export async function migrateIdentityFile(path: string, names: Names): Promise<void> {
  const file = await open(path, 'r+');
  try {
    const { size } = await file.stat();
    const text = encodeIdentity(names).padEnd(size);
    await file.write(' '.repeat(text.length - size), size);
    await file.sync();
    await file.write(text, 0);
    await file.sync();
  } finally {
    await file.close();
  }
}
