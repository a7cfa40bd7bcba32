import { MiB } from '../runtime/units.js';
import type { BlobId, Channel, Position } from './blob-id.js';

/** The most ids in one request, and in one page of a listing. */
export const MAX_IDS = 4096;
/** The most blob bytes in one request or reply, unless it is a single blob. */
export const MAX_BATCH_BYTES = 4 * MiB;

/** The settings of a group pair under which a request is made. */
export interface Fence {
  group: number;
  mode: string;
  submode: string;
  ppGeneration: number;
}

/** The tablet generation that makes a request. Null for the syncer and for warm-up, which no block stops. */
export type Actor = { tablet: number; generation: number } | null;

export interface Block {
  tablet: number;
  generation: number;
  issuer: string;
}

export interface Barrier {
  channel: Channel;
  soft: Position;
  hard: Position;
}

export interface PutRequest {
  actor: Actor;
  ids: BlobId[];
  data: Buffer[];
  /** Those of `ids` that come with their Keep flag. */
  keep?: BlobId[];
  /** May use the space that is held back so that a full disk can still log deletes. */
  essential?: boolean;
  /** Replaces a copy that failed its checksum. */
  mend?: boolean;
}

export interface PutResult {
  /** False once ordinary puts are about to be refused. */
  roomy: boolean;
  /** The blobs that were garbage on arrival. */
  discarded: BlobId[];
}

export interface GetRequest {
  actor: Actor;
  ids: BlobId[];
}

/** The blobs that were found, in the order asked. Garbage counts as absent. */
export interface GetResult {
  ids: BlobId[];
  data: Buffer[];
  corrupt: BlobId[];
}

export interface RangeRequest {
  actor: Actor;
  /** Both are ids or starts of ids, and neither is included. */
  after: string;
  before: string;
}

export interface BlobFacts {
  id: BlobId;
  /** False for a Keep flag whose blob is not here. */
  stored: boolean;
  keep: boolean;
}

export interface Page<T> {
  items: T[];
  /** The `after` of the next page. */
  next: string | null;
}

export interface Discovery {
  lastLogBlob: BlobId | null;
  blockedGeneration: number;
}

export interface CollectRequest {
  actor: Actor;
  keep: BlobId[];
  doNotKeep: BlobId[];
  barriers: Barrier[];
}

/** `doomed` is garbage, or flagged DoNotKeep and only waiting for its barrier. */
export interface Verdict extends BlobFacts {
  doomed: boolean;
}

/** What a group does for tablets. `Extra` is what each request carries besides. */
export interface BlobOperations<Extra = unknown> {
  put(request: PutRequest & Extra): Promise<PutResult>;
  get(request: GetRequest & Extra): Promise<GetResult>;
  range(request: RangeRequest & Extra): Promise<Page<BlobFacts>>;
  discover(request: { actor: Actor; tablet: number } & Extra): Promise<Discovery>;
  block(request: Block & Extra): Promise<void>;
  collect(request: CollectRequest & Extra): Promise<void>;
  /** Confirms the fence, and that the actor is not blocked. */
  ping(request: { actor: Actor } & Extra): Promise<void>;
}

/** What else is needed to compare and copy groups. */
export interface SyncOperations<Extra = unknown> {
  judge(request: GetRequest & Extra): Promise<Verdict[]>;
  listBlocks(request: { after: string } & Extra): Promise<Page<Block>>;
  /** Raises each block that is lower, whoever issued it. */
  mergeBlocks(request: { blocks: Block[] } & Extra): Promise<void>;
  listBarriers(request: { after: string } & Extra): Promise<Page<Barrier>>;
  /** Each group keeps one copy job's cursor, beside the data that it speaks of. */
  loadCursor(request: { job: string } & Extra): Promise<unknown>;
  saveCursor(request: { job: string; cursor: unknown } & Extra): Promise<void>;
}

export type DiskService = BlobOperations<{ fence: Fence }> & SyncOperations<{ fence: Fence }>;
