import { MiB } from '../runtime/units.js';

/** In milliseconds. */
export const DEFAULT_TIMINGS = {
  /** How long an S3 request waits while service is paused. */
  requestTimeout: 10_000,
  /** How long a node may be silent before the others route around it. */
  lagTimeout: 2000,
  /** How long a node may stay away before its data is rebuilt on the others. */
  replaceAfter: 600_000,
  /** From the end of one background scrub to the start of the next. */
  scrubInterval: 7 * 24 * 3_600_000,
  /** How long a pile may fail before the controller acts on it. */
  detectionTime: 3000,
  /** How long a pile that was disconnected automatically must stay healthy before it is rejoined. */
  cooldown: 60_000,
  /** How long a SUSPENDED pile still accepts requests, so that load balancers notice first. */
  drainGrace: 2000,
  /** How long a SUSPENDED pile may take over the requests that it holds. */
  drainTimeout: 60_000,
  /** How long the parts of an upload are kept after its node last spoke for it. */
  uploadExpiry: 300_000,
  /** How long a multipart upload is kept after its last part. */
  multipartExpiry: 7 * 24 * 3_600_000,
  /** How long a client may take over its headers, or over the next step of a body. */
  clientTimeout: 60_000,
};

/** Each node reads them from the cluster file when it starts. */
export const DEFAULT_SETTINGS = {
  ...DEFAULT_TIMINGS,
  /** The size of a node's cache of the pages of buckets' indexes, in bytes. */
  indexCache: 64 * MiB,
};

export type Settings = typeof DEFAULT_SETTINGS;
