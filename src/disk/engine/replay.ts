import { PilebridgeError } from '../../runtime/errors.js';
import type { JournalPosition, Mutation } from './entry.js';
import { decodeRecords, hasWholePayloads } from './journal-record.js';
import type { Segments } from './segments.js';
import { unlessOutOfSpace } from './space-guard.js';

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
    const bytes = await segments.readAll(segment);
    if (bytes.length < end) throw damagedStore(`journal segment ${segment} is cut short`);
    let lastRecord = end;
    for (const record of decodeRecords(storeId, segment, bytes, end)) {
      if (record.offset !== end) throw damagedStore(`journal segment ${segment} is unreadable at byte ${end}`);
      if (segment === last && record.end === bytes.length && !hasWholePayloads(segment, bytes, record)) break;
      record.mutations.forEach(apply);
      [lastRecord, end] = [record.offset, record.end];
    }
    if (segment !== last && end !== bytes.length) {
      throw damagedStore(`journal segment ${segment} is unreadable at byte ${end}`);
    }
    // After a mere kill, the last record may be only in the page cache. After a failed sync it even counts as clean there.
    const length = end;
    await segments.use(segment, async (file) => {
      if (length < bytes.length) await file.truncate(length);
      if (segment === last && lastRecord < length)
        await file.write(lastRecord, [bytes.subarray(lastRecord, length)]).catch(unlessOutOfSpace);
      await file.sync();
    });
    segments.sizes.set(segment, end);
  }
  return { segment: last, offset: end };
}
