import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import type { ObjectStore } from '../../buckets/client/object-store.js';
import type { AccessKey } from '../../config/keys-file.js';
import { messageOf } from '../../runtime/errors.js';
import type { Runtime } from '../../runtime/runtime.js';
import { ignore } from '../../runtime/tasks.js';
import type { Gate } from '../gate.js';
import type { TrafficMeter } from '../traffic-meter.js';
import { ANYONE, authenticate, authorize } from './auth/access.js';
import { Admission, type Lease } from './admission.js';
import { authenticateForm } from './auth/form-policy.js';
import { Body } from './body.js';
import { allowOrigin, preflight } from './bucket/cors.js';
import { asS3Error, S3Error } from './errors.js';
import { bucketInHost, type HostNames } from './hosts.js';
import { postObject } from './object/form.js';
import { HOST_ID, REQUEST_ID, sendRefusal } from './refusal.js';
import { headersOf, isForm, routeOf } from './routes.js';
import { parseTarget, type RequestHeaders, type Target } from './target.js';

/** Clients choose the method, so only these become labels. */
const METERED = ['GET', 'HEAD', 'PUT', 'POST', 'DELETE'];
/** The status under which a reply counts whose connection was cut, as in nginx. */
const CUT = 499;
/** Many clients look at a refusal only once they have sent all. */
const DISCARD_MS = 10_000;
const MAX_PIPELINED = 64;

export interface S3Parts {
  objects: ObjectStore;
  gate: Gate;
  meter: TrafficMeter;
  /** Null lets anyone do anything. */
  keys: (() => ReadonlyMap<string, AccessKey>) | null;
  hostNames: () => HostNames;
  clientTimeoutMs: number;
}

const queues = new WeakMap<Socket, Set<() => void>>();

/**
 * A pipelined request waits for those before it, since until then its reply would never hear of a cut connection. False
 * if the connection was cut.
 */
function turnOf(socket: Socket, response: ServerResponse): Promise<boolean> {
  const queue = queues.get(socket) ?? new Set();
  if (!queues.has(socket)) socket.once('close', () => queue.forEach((giveUp) => giveUp()));
  queues.set(socket, queue);
  return new Promise((resolve) => {
    const giveUp = (): void => resolve(false);
    response.once('socket', () => resolve(queue.delete(giveUp)));
    if (queue.add(giveUp).size > MAX_PIPELINED) socket.destroy();
  });
}

export function s3Handler(
  runtime: Runtime,
  { objects: store, gate, meter, keys, hostNames, clientTimeoutMs }: S3Parts,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  const { log, clock } = runtime;
  const admission = new Admission(clock, clientTimeoutMs);
  // A request's id is this and its number. It tells a stranger nothing of the node.
  const run = runtime.random.id().slice(0, 6);
  let count = 0;

  async function serve(
    request: IncomingMessage,
    response: ServerResponse,
    lease: Lease,
    inHost: string | null,
    target: Target,
  ): Promise<void> {
    const { method = '' } = request;
    const sent = request.headers as RequestHeaders;
    const { origin, host = '' } = sent;
    const asked = { store, bucket: target.bucket, headers: sent, response };
    if (method === 'OPTIONS') return preflight(asked);
    if (origin !== undefined) await allowOrigin(asked, origin, method);
    const path = inHost === null ? `${encodeURIComponent(target.bucket)}/` : '';
    const bucketUrl = `http${'encrypted' in request.socket ? 's' : ''}://${host}/${path}`;
    const common = { response, lease, store, runtime, bucketUrl, ...target };
    if (isForm(method, target, sent)) {
      const body = new Body(request, response, sent, null, lease);
      await postObject({ headers: sent, body, ...common }, (fields) =>
        keys ? authenticateForm(fields, keys()) : ANYONE.rights,
      );
    } else {
      const { rights, seed } = keys ? authenticate(request, target.query, keys(), clock.wallMs(), inHost) : ANYONE;
      authorize(rights, target.bucket, method !== 'GET' && method !== 'HEAD');
      const headers = headersOf(sent, target.query);
      const body = new Body(request, response, headers, seed, lease);
      await routeOf(method, target, headers)({ headers, body, rights, ...common });
    }
    if (response.writableFinished) return;
    lease.note(response.writableLength);
    lease.watch(true);
    await finished(response).catch(ignore);
  }

  function refuse(request: IncomingMessage, response: ServerResponse, error: unknown, target: Target | null): void {
    // Once an object's bytes have begun, only a cut connection tells the client that they are not whole.
    if ((response.headersSent && request.method === 'GET') || request.socket.destroyed) return void response.destroy();
    const known = asS3Error(error);
    if (!known) log.error({ err: error }, 'an S3 request failed');
    const refusal = known ?? new S3Error('InternalError', messageOf(error));
    // Behind a load balancer, a new connection may get to a node that serves.
    if (refusal.status === 503 && !response.headersSent) response.setHeader('connection', 'close');
    sendRefusal(response, refusal, target);
    request.resume();
    if (!request.complete)
      request.once(
        'close',
        clock.after(DISCARD_MS, () => request.complete || request.socket.destroy()),
      );
  }

  return async (request, response) => {
    const startMs = clock.monotonicMs();
    if (!response.socket && !(await turnOf(request.socket, response))) return;
    const refusal = gate.refusal();
    const requestId = (run + (++count).toString(16).padStart(10, '0')).toUpperCase();
    let [lease, target] = [null as Lease | null, null as Target | null];
    response.setHeader(REQUEST_ID, requestId).setHeader(HOST_ID, run);
    if (gate.leaving()) response.setHeader('connection', 'close');
    if (refusal === null) gate.inFlight += 1;
    try {
      if (refusal !== null) throw new S3Error('ServiceUnavailable', refusal);
      const inHost = bucketInHost(request.headers.host, hostNames());
      target = parseTarget(request.url ?? '', inHost);
      await serve(request, response, (lease = admission.admit(request.socket)), inHost, target);
    } catch (error) {
      refuse(request, response, error, target);
    } finally {
      lease?.release();
      if (refusal === null) gate.inFlight -= 1;
      const { method = '', url = '' } = request;
      // A presigned URL's query is as good as a secret.
      const [path] = url.split('?');
      const [status, durationMs] = [response.writableEnded ? response.statusCode : CUT, clock.monotonicMs() - startMs];
      meter.request(METERED.includes(method) ? method : 'other', status, durationMs);
      log.debug({ method, bucket: target?.bucket, path, status, durationMs, requestId }, 'an S3 request ended');
    }
  };
}
