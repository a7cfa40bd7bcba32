import { crc32 } from '@node-rs/crc32';
import { Packr } from 'msgpackr';

/** Where a payload lies in the journal, and its checksum. */
export type Location = [segment: number, offset: number, sizeBytes: number, crc: number];

export interface Entry {
  value: unknown;
  payload: Location | null;
}

/** Sets a key, or removes it. */
export type Mutation = [key: string, entry: Entry | null];

export interface JournalPosition {
  segment: number;
  offset: number;
}

export const [KEEP, DO_NOT_KEEP] = [1, 2];
const KEEP_FLAGS = KEEP | DO_NOT_KEEP;

/** An entry with a payload holds a blob's flags. This gives it Keep, for when the true ones are unknown. */
export function kept(entry: Entry): Entry {
  const { value, payload } = entry;
  return payload && typeof value === 'number' ? { value: (value & ~KEEP_FLAGS) | KEEP, payload } : entry;
}

/** For an entry that was right once, but may have missed a Keep since. Returns the same object if it cannot have. */
export function keptIfUnflagged(entry: Entry): Entry {
  return typeof entry.value === 'number' && (entry.value & KEEP_FLAGS) === 0 ? kept(entry) : entry;
}

/** Plain MessagePack, so that stored data never depends on a library's extensions. */
export const codec = new Packr({ useRecords: false });

/** A payload out of its whole segment, unless it fails its checksum. */
export function intactSlice(segment: Buffer, [, offset, sizeBytes, crc]: Location): Buffer | null {
  const payload = segment.subarray(offset, offset + sizeBytes);
  return payload.length === sizeBytes && crc32(payload) === crc ? payload : null;
}
