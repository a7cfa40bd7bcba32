import { type BlobId, generationAt, type Position, positionOf, stepAt } from '../../disk/blob-id.js';
import { codec } from '../../disk/engine/entry.js';
import { Fault } from '../../runtime/fault.js';
import { batches } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import type { RequestId, TabletRecord } from '../tablet.js';

const LOG_FORMAT = 1;
/** The size of one part of a checkpoint. It is small, because encoding a part holds up every request. */
const PART_BYTES = 256 * KiB;

/** A tablet's saved state, which stands in for its log up to `position`. It is not the engine's index checkpoint. */
export interface Checkpoint {
  /** The last entry that the checkpoint includes. */
  position: Position;
  /** The weight of the log up to there. */
  logBytes: number;
  parts: BlobId[];
}

export type LoggedCommand<Command> = [command: Command, blob: BlobId | null, requestId: RequestId | null];

export interface LogEntry<Command> {
  commands: LoggedCommand<Command>[];
  /** The blobs that were written at the same time as this entry. Without them the entry is void. */
  parallel: BlobId[];
  /** The flags of all entries up to here have reached every pile. */
  confirmed: Position;
  /** Only in a generation's first entry: where the log before it ends. Entries after that were never acknowledged. */
  previous?: Position;
  /** The data epoch in which the entry was written. */
  epoch: string;
  /** A new checkpoint, and the blobs that it makes garbage. `snapshot` is the field's name in the stored format. */
  snapshot?: Checkpoint & { replaces: BlobId[] };
  /** All payloads that are known to be lost. Given when the list may have changed, and beside a checkpoint. */
  lost?: BlobId[];
  /** In a generation's first entry and beside a checkpoint, to rebuild a damaged catalog and correct an old record. */
  owner?: Pick<TabletRecord, 'kind' | 'name' | 'sizeBytes'> & { groups?: number[] };
}

/** The position of the entry before this one. It is the same in every pile, whatever leftovers lie there. */
export function predecessorOf(position: Position, { previous }: LogEntry<unknown>): Position {
  return previous ?? positionOf(generationAt(position), stepAt(position) - 1);
}

export function encodeBlob(content: unknown): Buffer {
  return codec.pack([LOG_FORMAT, content]);
}

/** How a part of a checkpoint begins: as a blob whose content has MessagePack's header of a long array. */
const PART_HEAD = Buffer.concat([encodeBlob(null).subarray(0, -1), Buffer.from([0xdd])]);

function* encodeEach(rows: Iterable<unknown>): Generator<Buffer> {
  for (const row of rows) yield codec.pack(row);
}

/** Cuts rows into the parts of a checkpoint. */
export function* encodeParts(rows: Iterable<unknown>): Generator<Buffer> {
  for (const items of batches(encodeEach(rows), PART_BYTES, ({ length }) => length)) {
    const count = Buffer.alloc(4);
    count.writeUInt32BE(items.length);
    yield Buffer.concat([PART_HEAD, count, ...items]);
  }
}

/** The rows in a blob of unknown content. Undefined unless the blob is a part of a checkpoint. */
export function decodePart(bytes: Buffer): unknown[] | undefined {
  try {
    return bytes.subarray(0, PART_HEAD.length).equals(PART_HEAD) ? (decodeBlob(bytes) as unknown[]) : undefined;
  } catch {
    return undefined;
  }
}

export function decodeBlob(bytes: Buffer): unknown {
  const [format, content] = codec.unpack(bytes) as [number, unknown];
  if (format === LOG_FORMAT) return content;
  throw new Fault('DAMAGED', `its log has format ${format}, and this release reads ${LOG_FORMAT}; upgrade pilebridge`);
}
