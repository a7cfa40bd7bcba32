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

/** Plain MessagePack, so that stored data never depends on a library's extensions. */
export const codec = new Packr({ useRecords: false });

/** A payload out of its whole segment, unless it fails its checksum. */
export function intactSlice(segment: Buffer, [, offset, sizeBytes, crc]: Location): Buffer | null {
  const payload = segment.subarray(offset, offset + sizeBytes);
  return payload.length === sizeBytes && crc32(payload) === crc ? payload : null;
}
