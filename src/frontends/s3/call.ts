import type { ServerResponse } from 'node:http';
import type { Runtime } from '../../runtime/runtime.js';
import type { ObjectStore } from '../../tablets/object-store.js';
import type { Rights } from './access.js';
import type { Lease } from './admission.js';
import type { Body } from './body.js';
import type { Target } from './target.js';

export type RequestHeaders = Record<string, string | undefined>;

/** One request, whose sender is known and may make it. */
export interface Call extends Target {
  /** With those that a presigned URL has in its query. */
  headers: RequestHeaders;
  body: Body;
  response: ServerResponse;
  rights: Rights;
  lease: Lease;
  store: ObjectStore;
  runtime: Runtime;
}
