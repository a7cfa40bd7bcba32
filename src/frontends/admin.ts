import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { listed } from '../runtime/text.js';
import { isFrom } from '../runtime/tls.js';
import type { Volumes } from '../tablets/volumes.js';
import type { Gate } from './gate.js';

/** For load balancers and scrapers. */
const OPEN_PATHS = ['/health', '/primary', '/metrics'];

export interface AdminSource {
  gate: Gate;
  volumes: Volumes;
  report(): object;
  metrics(): Promise<string>;
  /** Each returns why not, or null. */
  unhealthy(): string | null;
  notPrimary(): string | null;
  notServing(): Promise<string | null>;
}

/** No browser sends these methods to another site without asking it first. */
async function manageVolumes({ gate, volumes }: AdminSource, method: string, query: URLSearchParams): Promise<object> {
  const refusal = gate.refusal();
  if (refusal !== null) throw new PilebridgeError('UNREACHABLE', refusal, 'Run "pilebridge status".');
  const [name, sizeBytes] = [query.get('name') ?? '', Number(query.get('sizeBytes'))];
  try {
    if (method === 'PUT') return await volumes.create(name, sizeBytes, query.get('pool') ?? undefined);
    if (method === 'PATCH') return await volumes.resize(name, sizeBytes);
    return method === 'DELETE' ? await volumes.remove(name) : { volumes: await volumes.list() };
  } catch (error) {
    if (!isFault(error)) throw error;
    const code = error.code !== 'TIMEOUT' ? 'FAULT' : method === 'GET' ? 'UNREACHABLE' : 'TIMEOUT';
    throw new PilebridgeError(code, `${messageOf(error)}.`, 'Run "pilebridge status", and then the command again.');
  }
}

/** The admin endpoint. All but `/volumes` only read, and answer while service is paused. So does the check of who asks. */
export function adminHandler(
  source: AdminSource,
  secure: boolean,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  const checks = new Map<string, () => string | null | Promise<string | null>>([
    ['/health', () => source.unhealthy()],
    ['/primary', () => source.notPrimary()],
    ['/serving', () => source.notServing()],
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
    if (path === '/volumes') {
      try {
        reply(200, await manageVolumes(source, request.method ?? '', new URLSearchParams(query)));
      } catch (error) {
        if (!(error instanceof PilebridgeError)) throw error;
        reply(error.code === 'USAGE' ? 400 : error.code === 'REFUSED' ? 409 : 503, {
          error: { code: error.code, message: error.message, hint: error.hint },
        });
      }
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
      reply(404, { ok: false, reason: `The paths are /metrics, /report, /volumes, ${[...checks.keys()].join(', ')}.` });
      return;
    }
    const reason = await check();
    reply(reason === null ? 200 : 503, { ok: reason === null, reason });
  };
}
