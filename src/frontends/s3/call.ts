import type { ServerResponse } from 'node:http';
import type { ObjectStore } from '../../buckets/client/object-store.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Rights } from './auth/access.js';
import type { Lease } from './admission.js';
import type { Body } from './body.js';
import type { RequestHeaders, Target } from './target.js';

/** One request, whose sender is known and may make it. */
export interface Call extends Target {
  /** The request's headers, with those that a presigned URL has in its query. */
  headers: RequestHeaders;
  /** What the URL of a key begins with, as the client reaches the bucket. */
  bucketUrl: string;
  body: Body;
  response: ServerResponse;
  rights: Rights;
  lease: Lease;
  store: ObjectStore;
  runtime: Runtime;
}
