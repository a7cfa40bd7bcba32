import { intactSlice, type JournalPosition, type Location, type Mutation } from './entry.js';
import { decodeRecords, isTorn, PREVIOUS_SIZE_KEY } from './journal-record.js';
import type { Segments } from './segments.js';

/** Bytes of the journal that hold no record. */
export interface Unreadable extends JournalPosition {
  bytes: Buffer;
}

export interface Replayed {
  /** Where the journal goes on. Without a loss, whatever follows is a torn record, to be cut off. */
  tail: JournalPosition;
  loss: string | null;
  /** The first and the last stretch that was skipped. */
  skipped: Unreadable[];
  /** Whether the replay has found a payload from before the checkpoint to be gone. */
  isSpoiled: (payload: Location) => boolean;
}

function endsRecord(storeId: string, segment: number, bytes: Buffer, offset: number): boolean {
  return offset === 0 || [...decodeRecords(storeId, segment, bytes, 0)].some(({ end }) => end === offset);
}

/**
 * Applies every readable record after an index checkpoint, and changes no file. One record is in flight at a time, so a
 * crash can tear only the last. Anything missing before another record or segment was durable once, and is a loss.
 */
export async function replay(
  segments: Segments,
  storeId: string,
  from: JournalPosition,
  apply: (mutation: Mutation) => void,
): Promise<Replayed> {
  const present = [...segments.sizes.keys()].filter((segment) => segment >= from.segment);
  const last = present.at(-1) ?? from.segment;
  const outcome: Replayed = { tail: from, loss: null, skipped: [], isSpoiled: () => false };
  const lose = (segment: number, how: string): void => void (outcome.loss ??= `journal segment ${segment} ${how}`);
  if (present.length === 0 && from.offset > 0) lose(from.segment, 'is missing');

  for (const [rank, segment] of present.entries()) {
    if (segment !== from.segment + rank) lose(from.segment + rank, 'is missing');
    // After a mere kill or a failed sync, the last record may be only in the page cache.
    if (segment === last) await segments.use(segment, (file) => file.sync().then(() => file.evict()));
    const bytes = await segments.readAll(segment);
    let end = segment === from.segment ? from.offset : 0;
    const skipTo = (offset: number, isTail: boolean): void => {
      if (offset <= end) return;
      outcome.skipped.splice(1, 1, { segment, offset: end, bytes: bytes.subarray(end, offset) });
      if (!isTail) lose(segment, `is unreadable at byte ${end}`);
    };
    if (bytes.length < end || (bytes.length === 0 && segment !== last)) lose(segment, 'is cut short');
    for (const record of decodeRecords(storeId, segment, bytes, end)) {
      skipTo(record.offset, false);
      end = record.offset;
      if (segment === last && record.end === bytes.length && isTorn(segment, bytes, record)) break;
      for (const mutation of record.mutations) {
        if (mutation[0] !== PREVIOUS_SIZE_KEY) apply(mutation);
        else if (rank > 0 && (mutation[1]?.value as number) > (segments.sizes.get(segment - 1) ?? 0))
          lose(segment - 1, 'is cut short');
      }
      end = record.end;
    }
    // With no record after the checkpoint, a tail that was zeroed may reach back past it.
    if (segment === from.segment && end === from.offset && !endsRecord(storeId, segment, bytes, end)) {
      lose(segment, `is unreadable before byte ${end}`);
      outcome.isSpoiled = (payload) => payload[0] === segment && !intactSlice(bytes, payload);
    }
    // What the drive cannot read may be whole, and is no torn write.
    skipTo(bytes.length, segment === last && (await segments.isReadable(segment, end)));
    outcome.tail = { segment, offset: end };
  }
  // Nothing is cut or written over, so a start finds the loss again until the finding is durable.
  if (outcome.loss) outcome.tail = { segment: last + 1, offset: 0 };
  return outcome;
}
