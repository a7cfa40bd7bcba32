import type { BlobId } from '../disk/blob-id.js';

/** The most multipart uploads that may be under way in one bucket. */
export const MAX_MULTIPARTS = 10_000;

export type Headers = [name: string, value: string][];
export type Tags = [key: string, value: string][];

export interface ObjectInfo {
  sizeBytes: number;
  etag: string;
  modifiedMs: number;
  headers: Headers;
}

export type LockMode = 'GOVERNANCE' | 'COMPLIANCE';

export interface Retention {
  mode: LockMode;
  untilMs: number;
}

/** What can be changed of a version. */
export interface Labels {
  tags?: Tags | undefined;
  retention?: Retention | undefined;
  /** Its legal hold is on. */
  held?: boolean | undefined;
}

/** One version of an object. A bucket that never had versioning has one of each key, the null version. */
export interface Version extends ObjectInfo, Labels {
  /** Empty if it has a `list`. */
  blobs: BlobId[];
  /** Names the entries that have its blobs, if those are many or came in parts. */
  list?: string | undefined;
  /** How many parts it came in. The first release did not keep that. */
  parts?: number;
  /** Higher in a later version. It is missing in one from before versioning. */
  serial?: number;
  /** Its id comes from its serial. Otherwise it is the null version. */
  named?: boolean;
  marker?: boolean;
  /** When a newer version came. */
  replacedMs?: number | undefined;
}

/** Names the chunks of a body that were sent ahead of its last one. */
export interface Upload {
  id: string;
  chunks: number;
}

export interface MultipartName {
  key: string;
  id: string;
}

export interface MultipartInfo extends MultipartName {
  createdMs: number;
  headers: Headers;
  /** Rises with each part. */
  revision: number;
}

export interface Multipart extends MultipartInfo {
  labels?: Labels | undefined;
  /** Of its parts. */
  count: number;
  sizeBytes: number;
  lastPartMs: number;
}

/** The parts that a multipart upload was completed with. */
export type Manifest = [number: number, sizeBytes: number][];

/** Blobs that are freed once no download holds them. */
export interface Garbage {
  key: string;
  blobs: BlobId[];
  list?: string | undefined;
  /** Only the parts that the list's manifest leaves out go. */
  spare?: boolean;
}

/** The key must be absent, present, or have one of these ETags. */
export type Condition = null | 'absent' | 'present' | string[];

export type Outcome =
  | 'done'
  /** The chunks that were sent ahead are gone. */
  | 'expired'
  | 'no-such-key'
  | 'no-such-version'
  /** The version is a delete marker. */
  | 'marker'
  | 'unmet'
  | 'no-such-upload'
  /** A part was uploaded after the revision that `complete` names. */
  | 'changed'
  | 'too-many'
  | 'over-quota'
  | 'locked'
  /** The bucket has no object lock. */
  | 'no-lock'
  | 'lock-needs-versioning'
  | 'not-empty'
  | 'closed';

export const NULL_VERSION = 'null';

export const isLocked = ({ held, retention }: Labels, nowMs: number, bypass = false): boolean =>
  held === true || (!!retention && retention.untilMs > nowMs && !(bypass && retention.mode === 'GOVERNANCE'));

export function checkCondition(condition: Condition, current: ObjectInfo | undefined): 'no-such-key' | 'unmet' | null {
  if (condition === null) return null;
  if (!current) return condition === 'absent' ? null : 'no-such-key';
  return condition === 'absent' || (condition !== 'present' && !condition.includes(current.etag)) ? 'unmet' : null;
}
