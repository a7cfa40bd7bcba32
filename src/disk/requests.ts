import { batches } from '../runtime/tasks.js';
import { MiB } from '../runtime/units.js';
import { type BlobId, blobSize, type Channel, type Position } from './blob-id.js';
import type { VolumeOperations } from './rows/requests.js';

/** The most ids in one request, and in one page of a listing. */
export const MAX_IDS = 4096;
/** The most blob bytes in one request or reply, unless it is a single blob. */
export const MAX_BATCH_BYTES = 4 * MiB;

/** Cuts ids into runs that fit one request. */
export function blobBatches(ids: Iterable<BlobId>, mostBytes = MAX_BATCH_BYTES): Generator<BlobId[]> {
  return batches(ids, mostBytes, (id) => Math.max(blobSize(id), MAX_BATCH_BYTES / MAX_IDS));
}

/** What each disk holds of a blob that is cut into `dataParts`. */
export function partSize(id: BlobId, dataParts: number): number {
  return Math.ceil(blobSize(id) / dataParts);
}

/** The settings of a group pair under which a request is made. */
export interface Fence {
  group: number;
  mode: string;
  submode: string;
  ppGeneration: number;
}

/** The tablet generation that makes a request. Null for the syncer and for warm-up, which no generation block stops. */
export type Actor = { tablet: number; generation: number } | null;

/** A tablet's fence: disks refuse its generations up to `generation`. Only the `issuer` may repeat the request. */
export interface GenerationBlock {
  tablet: number;
  generation: number;
  issuer: string;
}

export interface Barrier {
  channel: Channel;
  soft: Position;
  hard: Position;
  /** The number of the collect that brought `soft`. A disk holds `soft` back until it has every flag up to there. */
  number?: Position;
  /** In a listing: the disk is holding `soft` back. */
  waiting?: boolean;
}

/** A collect's place in its channel. It holds every Keep that was sent after `previous`, so a disk can tell a gap. */
export interface CollectOrder {
  channel: Channel;
  previous: Position;
  number: Position;
}

export interface PutRequest {
  actor: Actor;
  ids: BlobId[];
  data: Buffer[];
  /** Those of `ids` that come with their Keep flag. */
  keep?: BlobId[];
  /**
   * The put may use the disk's reserve: the space that is held back so that a full disk can still log deletes. Without
   * this flag, a put that would need the reserve fails with NO_SPACE.
   */
  essential?: boolean;
  /** With `essential`: may use even the room that deletes leave, so that tablets start and a whole bucket can go. */
  mayUseLastRoom?: boolean;
  /** Replaces a copy that failed its checksum. */
  mend?: boolean;
  /** With `mend`: the tablet still needs these blobs, so they are kept even past the soft barrier or a DoNotKeep. */
  revive?: boolean;
}

export interface PutResult {
  /**
   * Whether the disk has spare room, which is at least twice its reserve. False warns that ordinary puts are about to
   * be refused. A group says true only if all its complete disks that answered do.
   */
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
  /** Only disks that do not answer can tell about these. */
  unavailable?: BlobId[];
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
  /** Not every disk of the group is known to have it, so it may never have been acknowledged. */
  partial?: boolean;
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
  order?: CollectOrder;
  /** The sender knows that the disk has every Keep that these barriers need. */
  vouched?: boolean;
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
  block(request: GenerationBlock & Extra): Promise<void>;
  collect(request: CollectRequest & Extra): Promise<unknown>;
  /** Confirms the fence, and that the actor is not blocked. */
  ping(request: { actor: Actor } & Extra): Promise<void>;
}

export interface CursorName {
  kind: 'copy' | 'verify' | 'scrub';
  job: string;
}

/** What else is needed to compare and copy groups. */
export interface SyncOperations<Extra = unknown> {
  judge(request: GetRequest & Extra): Promise<Verdict[]>;
  listBlocks(request: { after: string } & Extra): Promise<Page<GenerationBlock>>;
  /** Raises each generation block that is lower, whoever issued it. */
  mergeBlocks(request: { blocks: GenerationBlock[] } & Extra): Promise<void>;
  listBarriers(request: { after: string } & Extra): Promise<Page<Barrier>>;
  barrierOf(request: { channel: Channel } & Extra): Promise<Barrier>;
  /** A group keeps one cursor for each kind of job, beside the data that it speaks of. */
  loadCursor(request: CursorName & Extra): Promise<unknown>;
  saveCursor(request: CursorName & { cursor: unknown } & Extra): Promise<void>;
}

/** What a write was, for the disks that it skipped. Generation blocks are few, so all are compared instead. */
export interface Note {
  ids?: BlobId[];
  collect?: CollectRequest;
}

export interface Notes {
  /** To be handed back to `clearNotes`. */
  version: [run: string, count: number];
  /** Some notes were lost in a restart, or were too many to keep. */
  lost: boolean;
  notes: Note[];
}

/** What a disk remembers for the lagging disks of its group. */
export interface LagOperations<Extra = unknown> {
  note(request: { missed: string[]; note: Note } & Extra): Promise<void>;
  /** The oldest notes, or null if the node is not marked. */
  readNotes(request: { node: string } & Extra): Promise<Notes | null>;
  /** The mark goes with the last note. */
  clearNotes(request: { node: string; version: Notes['version'] } & Extra): Promise<void>;
}

/** A write may name the nodes that it skips. They are marked as lagging in the same sync. A collect tells of a gap. */
export type DiskOperations<Extra = unknown> = Omit<BlobOperations<Extra & { missed?: string[] }>, 'collect'> &
  SyncOperations<Extra & { missed?: string[] }> &
  VolumeOperations<Extra> &
  LagOperations<Extra> & {
    collect(request: CollectRequest & Extra & { missed?: string[] }): Promise<{ gap: boolean }>;
  };

export type DiskService = DiskOperations<{ fence: Fence }> & {
  /** Answers once the disk has synced, with the id of the config that it serves under. */
  probe(): Promise<{ configId: string | null }>;
  /** Every share has been refilled since the store was found incomplete under this token. */
  refilled(request: { token: string }): Promise<void>;
};
