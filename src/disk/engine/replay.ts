import { PilebridgeError } from '../../runtime/errors.js';
import type { JournalPosition, Mutation } from './entry.js';
import { decodeRecords, hasWholePayloads } from './journal-record.js';
import type { Segments } from './segments.js';

function damagedStore(what: string): PilebridgeError {
  return new PilebridgeError(
    'FAULT',
    `The store is damaged: ${what}.`,
    'Fail this pile over, move the data folder aside, start the node and rejoin the pile.',
  );
}

/**
 * Applies the records after a checkpoint, and returns where the journal goes on. One record is in flight at a time,
 * so a crash can tear only the last: it is cut off. A hole before another record is damage, never a torn write.
 */
export async function replay(
  segments: Segments,
  storeId: string,
  from: JournalPosition,
  apply: (mutation: Mutation) => void,
): Promise<JournalPosition> {
  const last = Math.max(from.segment, ...[...segments.sizes.keys()].slice(-1));
  let end = from.offset;
  for (let segment = from.segment; segment <= last; segment++) {
    end = segment === from.segment ? from.offset : 0;
    if (!segments.sizes.has(segment)) {
      if (segment === last && end === 0) break;
      throw damagedStore(`journal segment ${segment} is missing`);
    }
    // After a mere kill or a failed sync, the last record may be only in the page cache.
    if (segment === last) await segments.use(segment, (file) => file.sync().then(() => file.evict()));
    const bytes = await segments.readAll(segment);
    if (bytes.length < end) throw damagedStore(`journal segment ${segment} is cut short`);
    for (const record of decodeRecords(storeId, segment, bytes, end)) {
      if (record.offset !== end) throw damagedStore(`journal segment ${segment} is unreadable at byte ${end}`);
      if (segment === last && record.end === bytes.length && !hasWholePayloads(segment, bytes, record)) break;
      record.mutations.forEach(apply);
      end = record.end;
    }
    if (segment !== last && end !== bytes.length) {
      throw damagedStore(`journal segment ${segment} is unreadable at byte ${end}`);
    }
    const length = end;
    if (length < bytes.length) await segments.use(segment, (file) => file.truncate(length).then(() => file.sync()));
    segments.sizes.set(segment, end);
  }
  return { segment: last, offset: end };
}
