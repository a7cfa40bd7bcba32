import type { BlobId } from '../disk/blob-id.js';
import type { Deadline } from '../runtime/clock.js';

export interface TabletRecord {
  id: number;
  kind: 'catalog' | 'bucket' | 'volume';
  name: string;
  /** The group of each channel. The first holds the log. */
  groups: number[];
  /** False once the tablet is known to have a log, so that a lost one is never taken for a new one. */
  mayBeNew: boolean;
  /** Of a volume. */
  sizeBytes?: number;
}

/** A tablet's state, as a deterministic function of its log. */
export interface Machine<Command, Result> {
  /** `blob` came with the command, and is kept until it is passed to `drop`. */
  apply(command: Command, blob: BlobId | null, drop: (id: BlobId) => void): Result;
  /** The state as of this call, however much later it is read. */
  rows(): Iterable<unknown>;
  restore(row: unknown): void;
  blobs(): Iterable<BlobId>;
}

/** Lets a tablet recognise a request that is sent again. Its sender has given up on all below `floor`. */
export type RequestId = [session: string, sequence: number, floor: number];

export interface CallContext {
  requestId: RequestId | null;
  deadline: Deadline;
}

/** A tablet's calls as its clients see them. */
export type Client<Api> = {
  [K in keyof Api]: Api[K] extends (request: infer Request, context: CallContext) => infer Reply
    ? (request: Request) => Reply
    : never;
};

export function describeTablet({ kind, name }: TabletRecord): string {
  return kind === 'catalog' ? 'the catalog' : `${kind} ${name}`;
}
