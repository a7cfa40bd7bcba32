import { crc32 } from '@node-rs/crc32';
import { BLOCK_BYTES } from './requests.js';

// A header is a page with two copies, a sector apart, so that one flipped bit does not cost the row. A copy is the
// magic, the checksum of the rest, the stamp as a double, and the file's title, filled up with zeros.

export const HEADER_BYTES = BLOCK_BYTES;
const MAGIC = Buffer.from('PBR2');
const COPY_BYTES = 512;
const [STAMP_AT, TITLE_AT] = [8, 16];

/** `title` names the store, the share, the volume and the row. */
export function encodeHeader(title: string, stamp: number): Buffer {
  const page = Buffer.alloc(HEADER_BYTES);
  MAGIC.copy(page);
  page.writeDoubleLE(stamp, STAMP_AT);
  page.write(title, TITLE_AT);
  page.writeUInt32LE(crc32(page.subarray(STAMP_AT, COPY_BYTES)), MAGIC.length);
  page.copy(page, COPY_BYTES, 0, COPY_BYTES);
  return page;
}

/** Null if neither copy is sound. */
export function decodeHeader(page: Buffer): { title: string; stamp: number } | null {
  const copies = [page.subarray(0, COPY_BYTES), page.subarray(COPY_BYTES, 2 * COPY_BYTES)];
  const [newest] = copies
    .filter((copy) => copy.length === COPY_BYTES && MAGIC.equals(copy.subarray(0, MAGIC.length)))
    .filter((copy) => copy.readUInt32LE(MAGIC.length) === crc32(copy.subarray(STAMP_AT)))
    .map((copy) => ({
      title: copy.toString('utf8', TITLE_AT, copy.indexOf(0, TITLE_AT)),
      stamp: copy.readDoubleLE(STAMP_AT),
    }))
    .sort((left, right) => right.stamp - left.stamp);
  return newest ?? null;
}
