import type { BlobId } from '../disk/blob-id.js';
import type { Deadline } from '../runtime/clock.js';

export interface TabletRecord {
  id: number;
  /** `catalog`, or one of the kinds that the host is given. */
  kind: string;
  name: string;
  /** The group of each channel. The first holds the log. More may be added, so the longest list is right. */
  groups: number[];
  /** False once the tablet is known to have a log, so that a lost one is never taken for a new one. */
  mayBeNew: boolean;
  /** Only for a kind that has a size, such as a volume. */
  sizeBytes?: number;
}

/** Blobs that one thing in a tablet's state holds. */
export interface Holding {
  /** Such as `key "a"`. Null for what no client would miss, such as the start of an upload. */
  name: string | null;
  /** The key that it belongs to. */
  key?: string;
  blobs: BlobId[];
  /** It cannot be read, and may name any other blob. */
  opaque?: boolean;
  /** False once the thing has been replaced or deleted. */
  isHeld: () => Promise<boolean>;
}

/** Everything that holds blobs in a tablet's state. */
export interface Holdings {
  /** The first call has an empty `after`, and the last gives a null `next`. */
  page(after: string): Promise<{ holdings: Holding[]; next: string | null }>;
  /** Passes on each holding that a command makes or moves, until the returned function is called. */
  watch(listener: (holding: Holding) => void): () => void;
}

/** A tablet's state, as a deterministic function of its log. */
export interface Machine<Command, Result> {
  /** `blob` came with the command. It, and any other that is passed to `keep`, stays until it is passed to `drop`. */
  apply(command: Command, blob: BlobId | null, drop: (id: BlobId) => void, keep: (id: BlobId) => void): Result;
  /** The state as of this call, however much later it is read. */
  rows(): Iterable<unknown>;
  restore(row: unknown): void;
  /** Called in a salvage when rows are missing between the last that was restored and the next. */
  skipRows?(): void;
  /** About what the rows weigh now, for a state that can shrink. */
  readonly rowBytes?: number;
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

export function describeTablet({ kind, name }: Pick<TabletRecord, 'kind' | 'name'>): string {
  return kind === 'catalog' ? 'the catalog' : `${kind} ${name}`;
}
