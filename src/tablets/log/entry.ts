import { type BlobId, generationAt, type Position, positionOf, stepAt } from '../../disk/blob-id.js';
import { codec } from '../../disk/engine/entry.js';
import { Fault } from '../../runtime/fault.js';
import { batches } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import type { RequestId, TabletRecord } from '../tablet.js';

const LOG_FORMAT = 1;
/** Encoding one holds up every request. */
const PART_BYTES = 256 * KiB;

export interface Checkpoint {
  /** The last entry that it includes. */
  position: Position;
  /** The weight of the log up to there. */
  logBytes: number;
  parts: BlobId[];
}

export type LoggedCommand<Command> = [command: Command, blob: BlobId | null, requestId: RequestId | null];

export interface LogEntry<Command> {
  commands: LoggedCommand<Command>[];
  /** Written at the same time as this entry, which is void without them. */
  parallel: BlobId[];
  /** The flags of all entries up to here have reached every pile. */
  confirmed: Position;
  /** Only in a generation's first entry: where the log before it ends. Entries after that were never acknowledged. */
  previous?: Position;
  epoch: string;
  /** A new checkpoint, under its stored name. */
  snapshot?: Checkpoint & { replaces: BlobId[] };
  /** The payloads that are known to be lost, if that has changed, and beside a checkpoint. */
  lost?: BlobId[];
  /** In a generation's first entry and beside a checkpoint, so that a damaged catalog can be rebuilt. */
  owner?: Pick<TabletRecord, 'kind' | 'name' | 'sizeBytes'>;
}

/** The position of the entry before this one, which holds in every pile, whatever else lies there. */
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

/** The rows in a blob that may be anything. Nothing unless it is a part of a checkpoint. */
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
