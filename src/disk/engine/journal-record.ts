import { crc32 } from '@node-rs/crc32';
import { codec, intactSlice, type JournalPosition, type Location, type Mutation } from './entry.js';

/**
 * A record is a header, the payloads, and the mutations, which hold each payload's checksum. The header is five
 * 32-bit words: magic, payload bytes, mutation bytes, the mutations' checksum, and its own.
 */
export const HEADER_BYTES = 20;
const MAGIC = Buffer.from('PBJ1');
const EMPTY_SECTOR = Buffer.alloc(512);
/** A segment's first record holds the size of the segment before, so that a cut between two records shows. */
export const PREVIOUS_SIZE_KEY = '!previous';

/** Mixing in the store and the position keeps a stored copy of a journal from passing for the journal itself. */
function headerChecksum(header: Buffer, storeId: string, { segment, offset }: JournalPosition): number {
  return crc32(header.subarray(0, 16), crc32(`${storeId}/${segment}/${offset}`));
}

export function encodeRecord(
  storeId: string,
  position: JournalPosition,
  payloads: Buffer[],
  payloadBytes: number,
  mutations: Mutation[],
): Buffer[] {
  const body = codec.pack(mutations.map(([key, entry]) => (entry ? [key, entry.value, entry.payload] : [key])));
  const header = Buffer.allocUnsafe(HEADER_BYTES);
  MAGIC.copy(header);
  header.writeUInt32LE(payloadBytes, 4);
  header.writeUInt32LE(body.length, 8);
  header.writeUInt32LE(crc32(body), 12);
  header.writeUInt32LE(headerChecksum(header, storeId, position), 16);
  return [header, ...payloads, body];
}

export interface JournalRecord {
  offset: number;
  end: number;
  mutations: Mutation[];
}

/** Whether this store wrote the header for this position. */
export function isOwnHeader(header: Buffer, storeId: string, position: JournalPosition): boolean {
  return header.length === HEADER_BYTES && header.readUInt32LE(16) === headerChecksum(header, storeId, position);
}

/** Where the mutations of the record at `offset` lie, whichever store wrote it. Null if they fail their checksum. */
export function mutationsAt(bytes: Buffer, offset: number): [start: number, end: number] | null {
  if (offset + HEADER_BYTES > bytes.length) return null;
  const start = offset + HEADER_BYTES + bytes.readUInt32LE(offset + 4);
  const end = start + bytes.readUInt32LE(offset + 8);
  const whole = start < end && end <= bytes.length;
  return whole && crc32(bytes.subarray(start, end)) === bytes.readUInt32LE(offset + 12) ? [start, end] : null;
}

function decodeRecord(storeId: string, segment: number, bytes: Buffer, offset: number): JournalRecord | null {
  const isOwn = isOwnHeader(bytes.subarray(offset, offset + HEADER_BYTES), storeId, { segment, offset });
  const found = isOwn && mutationsAt(bytes, offset);
  if (!found) return null;
  const [start, end] = found;
  const rows = codec.unpack(bytes.subarray(start, end)) as [string, unknown?, (Location | null)?][];
  const mutations = rows.map((row): Mutation => [
    row[0],
    row.length > 1 ? { value: row[1], payload: row[2] ?? null } : null,
  ]);
  return { offset, end, mutations };
}

/** The whole records of a segment from `offset` on. Damage shows as a gap between one's end and the next's offset. */
export function* decodeRecords(
  storeId: string,
  segment: number,
  bytes: Buffer,
  offset: number,
): Generator<JournalRecord> {
  for (let at = bytes.indexOf(MAGIC, offset); at >= 0;) {
    const record = decodeRecord(storeId, segment, bytes, at);
    if (record) yield record;
    at = bytes.indexOf(MAGIC, record ? record.end : at + 1);
  }
}

/**
 * Whether a crash tore the payloads that a record brought. A torn write leaves a sector unwritten. A payload that fails
 * its checksum without one has rotted since, so the record may have been acknowledged, and only that payload is lost.
 */
export function isTorn(segment: number, bytes: Buffer, record: JournalRecord): boolean {
  return record.mutations.some(([, entry]) => {
    if (!entry?.payload) return false;
    const [inSegment, offset, sizeBytes] = entry.payload;
    if (inSegment !== segment || offset < record.offset || intactSlice(bytes, entry.payload)) return false;
    for (let at = offset - (offset % EMPTY_SECTOR.length); at < offset + sizeBytes; at += EMPTY_SECTOR.length)
      if (EMPTY_SECTOR.equals(bytes.subarray(at, at + EMPTY_SECTOR.length))) return true;
    return false;
  });
}
