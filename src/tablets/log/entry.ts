import { type BlobId, generationAt, type Position, positionOf, stepAt } from '../../disk/blob-id.js';
import { codec } from '../../disk/engine/entry.js';
import { Fault } from '../../runtime/fault.js';
import type { RequestId } from '../tablet.js';

const LOG_FORMAT = 1;

export interface Snapshot {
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
  snapshot?: Snapshot & { replaces: BlobId[] };
}

/** The position of the entry before this one, which holds in every pile, whatever else lies there. */
export function predecessorOf(position: Position, { previous }: LogEntry<unknown>): Position {
  return previous ?? positionOf(generationAt(position), stepAt(position) - 1);
}

/** Encodes a log entry or a part of a snapshot. */
export function encodeBlob(content: unknown): Buffer {
  return codec.pack([LOG_FORMAT, content]);
}

/** The same for a list whose items are encoded already, behind MessagePack's header of an array. */
export function encodeList(items: Buffer[]): Buffer {
  const head = Buffer.concat([encodeBlob(null).subarray(0, -1), Buffer.from([0xdd, 0, 0, 0, 0])]);
  head.writeUInt32BE(items.length, head.length - 4);
  return Buffer.concat([head, ...items]);
}

export function decodeBlob(bytes: Buffer): unknown {
  const [format, content] = codec.unpack(bytes) as [number, unknown];
  if (format === LOG_FORMAT) return content;
  throw new Fault('DAMAGED', `its log has format ${format}, and this release reads ${LOG_FORMAT}; upgrade pilebridge`);
}
