import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ObjectStore } from '../buckets/client/object-store.js';
import { type ErrorCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { listed } from '../runtime/text.js';
import { isFrom } from '../runtime/tls.js';
import { SALVAGE_MS } from '../tablets/directory.js';
import type { Snapshots } from '../volumes/client/snapshots.js';
import type { Volumes } from '../volumes/client/volumes.js';
import type { Gate } from './gate.js';

/** For load balancers and scrapers. */
const OPEN_PATHS = ['/health', '/primary', '/tablets', '/metrics'];

export interface AdminSource {
  gate: Gate;
  objects: ObjectStore;
  volumes: Volumes;
  snapshots: Snapshots;
  report(): object;
  metrics(): Promise<string>;
  /** Each returns why not, or null. */
  unhealthy(): string | null;
  notPrimary(): string | null;
  notServing(): Promise<string | null>;
  outOfReach(): Promise<string | null>;
}

type Manager = (source: AdminSource, method: string, query: URLSearchParams) => Promise<object>;

const isSet = (query: URLSearchParams, flag: string): boolean => query.get(flag) === 'true';

/** Only PUT, PATCH and DELETE change anything. No browser sends those to another site without asking it first. */
const MANAGERS = new Map<string, Manager>(
  Object.entries({
    async '/volumes'({ volumes }, method, query) {
      const [name, sizeBytes] = [query.get('name') ?? '', Number(query.get('sizeBytes'))];
      if (method === 'PUT') return volumes.create(name, sizeBytes, query.get('pool') ?? undefined);
      if (method === 'PATCH') return volumes.resize(name, sizeBytes);
      return method === 'DELETE' ? volumes.remove(name, isSet(query, 'force')) : { volumes: await volumes.survey() };
    },
    '/holds'({ volumes }, method, query) {
      const [name, holder, forReal] = [query.get('name') ?? '', query.get('holder'), isSet(query, 'forReal')];
      if (method === 'DELETE') return volumes.detach(name, { forReal, expected: holder });
      if (method === 'PUT') return volumes.allow(name, holder ?? '', forReal);
      throw new PilebridgeError('USAGE', 'A hold is changed with DELETE or PUT.', 'Use "pilebridge volume detach".');
    },
    '/snapshots'({ snapshots }, method, query) {
      const [volume, name, forReal] = [query.get('volume'), query.get('name') ?? '', isSet(query, 'forReal')];
      if (method === 'PUT') return snapshots.create(volume?.split(',') ?? [], name, forReal);
      if (method === 'PATCH') return snapshots.rollBack({ volume: volume ?? '', name }, forReal);
      return method === 'DELETE' ? snapshots.remove({ volume: volume ?? '', name }, forReal) : snapshots.list(volume);
    },
    '/clones'({ snapshots }, method, query) {
      if (method !== 'PUT') return snapshots.cloneState(query.get('clone') ?? '');
      const snapshot = { volume: query.get('volume') ?? '', name: query.get('name') ?? '' };
      return snapshots.clone(
        snapshot,
        query.get('clone') ?? '',
        query.get('pool') ?? undefined,
        isSet(query, 'forReal'),
      );
    },
    '/schedules'({ snapshots }, method, query) {
      if (method !== 'PUT' && method !== 'DELETE')
        throw new PilebridgeError(
          'USAGE',
          'A schedule is changed with PUT or DELETE.',
          'Use "pilebridge snapshot schedule".',
        );
      const rule = { everyMs: Number(query.get('everyMs')), keep: Number(query.get('keep')) };
      return snapshots.schedule(query.get('volume') ?? '', method === 'PUT' ? rule : null, isSet(query, 'forReal'));
    },
    async '/buckets'({ objects }, method, query) {
      if (method !== 'DELETE') return { buckets: await objects.survey() };
      return objects.remove(query.get('name') ?? '', {
        force: isSet(query, 'force'),
        forReal: isSet(query, 'forReal'),
      });
    },
    '/quotas'({ objects: store }, method, query) {
      if (method !== 'PUT')
        throw new PilebridgeError('USAGE', 'A quota is set with PUT.', 'Use "pilebridge bucket quota".');
      const [bytes = null, objects = null] = ['bytes', 'objects'].map((name) =>
        query.get(name) ? Number(query.get(name)) : null,
      );
      const quota = (bytes ?? objects) === null ? null : { bytes, objects };
      return store.setQuota(query.get('name') ?? '', quota, isSet(query, 'forReal'));
    },
    '/salvage'({ objects, volumes }, method, query) {
      if (method !== 'PUT')
        throw new PilebridgeError('USAGE', 'A salvage is asked for with PUT.', 'Use "pilebridge bucket salvage".');
      const name = query.get('name');
      const request = { forReal: isSet(query, 'forReal'), plan: query.get('plan') ?? undefined };
      return query.get('kind') === 'volume' ? volumes.salvage(name ?? '', request) : objects.salvage(name, request);
    },
  } satisfies Record<string, Manager>),
);

/** Returns the status and the body of the reply. */
async function manage(source: AdminSource, work: () => Promise<object>, method: string): Promise<[number, object]> {
  const failure = (status: number, code: ErrorCode, message: string, hint: string): [number, object] => [
    status,
    { error: { code, message, hint } },
  ];
  const refusal = source.gate.refusal();
  if (refusal !== null) return failure(503, 'UNREACHABLE', refusal, 'Run "pilebridge status".');
  try {
    return [200, await work()];
  } catch (error) {
    if (error instanceof PilebridgeError)
      return failure(
        error.code === 'USAGE' ? 400 : error.code === 'REFUSED' ? 409 : 503,
        error.code,
        error.message,
        error.hint,
      );
    if (!isFault(error)) throw error;
    const code = error.code !== 'TIMEOUT' ? 'FAULT' : method === 'GET' ? 'UNREACHABLE' : 'TIMEOUT';
    // The tablet's host does not know the call, or the format level is too low for it.
    const status = error.code === 'INVALID' ? 501 : 503;
    return failure(status, code, `${messageOf(error)}.`, 'Run "pilebridge status", and then the command again.');
  }
}

/**
 * The admin endpoint. The paths that manage nothing only read, and answer while service is paused. Checking the
 * caller's certificate works then too.
 */
export function adminHandler(
  source: AdminSource,
  secure: boolean,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  const checks = new Map<string, () => string | null | Promise<string | null>>([
    ['/health', () => source.unhealthy()],
    ['/primary', () => source.notPrimary()],
    ['/serving', () => source.notServing()],
    ['/tablets', () => source.outOfReach()],
  ]);
  return async (request, response) => {
    const reply = (status: number, body: object): void =>
      void response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
    const [path = '', query] = (request.url ?? '').split('?');
    if (secure && !OPEN_PATHS.includes(path) && !isFrom(request.socket, 'operator')) {
      const message = `Only ${listed(OPEN_PATHS)} answer without an operator's certificate from this cluster's CA.`;
      reply(403, {
        error: { code: 'REFUSED', message, hint: 'Use operator.pem and operator.key from "pilebridge certs init".' },
      });
      return;
    }
    const manager = MANAGERS.get(path);
    if (manager) {
      const { method = '' } = request;
      if (path === '/salvage') response.setTimeout(SALVAGE_MS);
      reply(...(await manage(source, () => manager(source, method, new URLSearchParams(query)), method)));
      return;
    }
    if (path === '/report') {
      reply(200, source.report());
      return;
    }
    if (path === '/metrics') {
      const text = await source.metrics();
      response.writeHead(200, { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' }).end(text);
      return;
    }
    const check = checks.get(path);
    if (!check) {
      reply(404, {
        ok: false,
        reason: `The paths are /metrics, /report, ${[...MANAGERS.keys(), ...checks.keys()].join(', ')}.`,
      });
      return;
    }
    const reason = await check();
    // HAProxy can take 404 to mean that the node gets no new connection, but keeps those that it has.
    const failing = new URLSearchParams(query).has('drain') ? 404 : 503;
    reply(reason === null ? 200 : failing, { ok: reason === null, reason });
  };
}
