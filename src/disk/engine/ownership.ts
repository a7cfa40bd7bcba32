import { PilebridgeError } from '../../runtime/errors.js';
import { readAround } from '../../runtime/files.js';
import { decodeRecords, HEADER_BYTES, isOwnHeader, mutationsAt } from './journal-record.js';
import { segmentName, type Segments } from './segments.js';

/** A start looks at this many of the newest segments. In an older one, a stranger's payloads fail their checksums. */
const CHECKED_SEGMENTS = 256;

export function foreignFile(name: string): PilebridgeError {
  return new PilebridgeError(
    'REFUSED',
    `The file ${name} in the data folder belongs to another store. Nothing was changed.`,
    "Put this store's own file back, or move that one out of the folder, and start the node again.",
  );
}

/** A header with one flipped bit is this store's too. A store id with one changes more bits of the checksum. */
function isNearlyOwn(header: Buffer, storeId: string, segment: number): boolean {
  const isOwn = (bytes: Buffer): boolean => isOwnHeader(bytes, storeId, { segment, offset: 0 });
  const flipped = (bit: number): Buffer =>
    Buffer.from(header.map((byte, at) => (at === bit >> 3 ? byte ^ (1 << (bit & 7)) : byte)));
  return isOwn(header) || [...Array(8 * HEADER_BYTES).keys()].some((bit) => isOwn(flipped(bit)));
}

/** Refuses segments that are whole but another store's. Read as damage, they would be cut off or compacted away. */
export async function requireOwnJournal(segments: Segments, storeId: string): Promise<void> {
  let anyOwn = false;
  const foreign: number[] = [];
  for (const segment of [...segments.sizes.keys()].slice(-CHECKED_SEGMENTS)) {
    const header = await segments.use(segment, (file) => readAround(file, 0, HEADER_BYTES));
    const bytes = isNearlyOwn(header, storeId, segment) ? null : await segments.readAll(segment);
    if (!bytes || !decodeRecords(storeId, segment, bytes, 0).next().done) anyOwn = true;
    else if (mutationsAt(bytes, 0)) foreign.push(segment);
  }
  if (foreign[0] === undefined) return;
  if (anyOwn) throw foreignFile(segmentName(foreign[0]));
  throw new PilebridgeError(
    'REFUSED',
    `The journal was not written by store ${storeId}, which identity.json names. Nothing was changed.`,
    "Put back this store's own identity.json, or its own *.log files, and start the node again.",
  );
}
