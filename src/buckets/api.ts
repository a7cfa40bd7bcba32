import type { BlobId } from '../disk/blob-id.js';
import type { CallContext } from '../tablets/tablet.js';
import type {
  Condition,
  Headers,
  Labels,
  MultipartInfo,
  MultipartName,
  ObjectInfo,
  Outcome,
  Upload,
  Version,
} from './objects.js';
import type { BucketSettings, Expiry, Quota } from './settings.js';

/** How often a transfer under way says that it still needs its blobs. */
export const HOLD_EVERY_MS = 1000;

export type NewInfo = Omit<ObjectInfo, 'modifiedMs'>;

/** A body whose last chunk is `data`. */
export interface Content {
  key: string;
  info: NewInfo;
  upload: Upload | null;
  data: Buffer[];
}

/** What a change amounts to. The log keeps it, for a request that is sent again. */
export interface Result {
  outcome: Outcome;
  modifiedMs?: number;
  /** Of the version that was made, changed or deleted, if the bucket has had versioning. */
  versionId?: string | undefined;
  marker?: boolean | undefined;
  expiry?: Expiry | undefined;
}

export type Written = Result & { modifiedMs: number };

/** Without `version`, the current one. */
export interface VersionName {
  key: string;
  version?: string | undefined;
}

/** Some of an object's blobs, the first of which begins at `offset`. */
export interface BlobPage {
  offset: number;
  blobs: BlobId[];
}

/** One of an object's blobs, and where in the object it begins. */
export interface Chunk {
  id: BlobId;
  offset: number;
}

export interface Found extends Pick<Result, 'versionId' | 'expiry'> {
  object: Version | null;
  /** What was found instead of an object. */
  marker?: Version;
  data: Buffer[];
  /** The first of its chunks that is known to be lost. */
  lost?: Chunk;
}

export interface ListRequest {
  prefix: string;
  delimiter: string;
  /** A key, or a common prefix of an earlier page. */
  after: string;
  limit: number;
}

export type Listed = Omit<ObjectInfo, 'headers'> & { key: string };

export interface Listing {
  objects: Listed[];
  prefixes: string[];
  /** The `after` of the next page, if there is one. */
  next: string | null;
}

export interface VersionListing {
  versions: (Listed & { versionId: string; isLatest: boolean; marker: boolean })[];
  prefixes: string[];
  next: { after: string; afterId: string } | null;
}

export interface MultipartListing {
  /** An entry without an id is a common prefix. */
  entries: Pick<MultipartInfo, 'key' | 'id' | 'createdMs'>[];
  truncated: boolean;
}

/** A part of a completed object. They are numbered from 1 without gaps. */
export interface ObjectPart extends Pick<ObjectInfo, 'sizeBytes' | 'headers'> {
  number: number;
  offset: number;
}

export interface Summary {
  objects: number;
  /** Of all versions. */
  bytes: number;
  /** With the current ones, and with delete markers. */
  versions: number;
  /** Of the parts of unfinished uploads. */
  uploadBytes: number;
  quota: Quota | null;
}

/**
 * Once the bucket is closed, all but `close` fail with GONE. A node of the first release knows no versions, labels or
 * settings, and neither makes nor answers the calls from `erase` on.
 */
export interface BucketApi {
  put(request: Content & { condition: Condition; labels?: Labels }, context: CallContext): Promise<Written>;
  putChunk(request: { upload: string; index: number; data: Buffer[] }, context: CallContext): Promise<Outcome>;
  abort(request: { upload: string }, context: CallContext): Promise<Outcome>;
  remove(request: { key: string; condition: Condition }, context: CallContext): Promise<Outcome>;
  /**
   * With `read`, an object of one blob comes with its data, and any other is held for the download. At format level 1
   * an object with a `list` comes with its first page of blob ids.
   */
  find(request: VersionName & { read: boolean }): Promise<Found>;
  /** The page of blob ids that covers `offset`. `first` is the object's `list`. */
  locate(request: { key: string; first: string; offset: number }): Promise<BlobPage>;
  /** `key` lets the tablet search for a lost chunk. A node of the first release sends none. */
  readChunk(request: { id: BlobId; key?: string }): Promise<{ data: Buffer[] }>;
  /** Keeps a transfer's blobs for a while longer. `holding` is an upload's id, or an object's list or first blob. */
  hold(request: { holding: string }): Promise<void>;
  list(request: ListRequest): Promise<Listing>;
  begin(request: MultipartName & { headers: Headers; labels?: Labels }, context: CallContext): Promise<Outcome>;
  putPart(request: Content & { id: string; number: number }, context: CallContext): Promise<Written>;
  /** Up to `limit` parts after a number. */
  parts(
    request: MultipartName & { after: number; limit: number },
  ): Promise<(MultipartInfo & { parts: (ObjectInfo & { number: number })[] }) | null>;
  complete(
    request: MultipartName & { revision: number; numbers: number[]; info: NewInfo; condition: Condition },
    context: CallContext,
  ): Promise<Written>;
  cancel(request: MultipartName, context: CallContext): Promise<Outcome>;
  multiparts(request: ListRequest & { afterId: string }): Promise<MultipartListing>;
  close(request: object, context: CallContext): Promise<Outcome>;
  summary(request: object): Promise<Pick<Summary, 'objects' | 'bytes'> & Partial<Summary>>;

  /** Like `remove`, for any version. `bypass` is the right to go past a retention in governance mode. */
  erase(request: VersionName & { condition: Condition; bypass: boolean }, context: CallContext): Promise<Result>;
  /** Replaces the labels that are given. A null retention removes it. */
  label(
    request: VersionName & {
      labels: Omit<Labels, 'retention'> & { retention?: Labels['retention'] | null };
      bypass: boolean;
    },
    context: CallContext,
  ): Promise<Result>;
  versions(request: ListRequest & { afterId: string }): Promise<VersionListing>;
  /** Null if the object has gone. */
  objectParts(request: { key: string; list: string; after: number; limit: number }): Promise<ObjectPart[] | null>;
  settings(request: object): Promise<BucketSettings>;
  /** Replaces the settings that are given. */
  configure(request: { change: BucketSettings }, context: CallContext): Promise<Outcome>;
  /** Closes a bucket with all that it holds, unless a version is locked. Returns the name of such a version. */
  closeUnlessLocked(request: { forReal: boolean }, context: CallContext): Promise<string | null>;
}
