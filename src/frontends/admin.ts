import type { IncomingMessage, ServerResponse } from 'node:http';

export interface AdminSource {
  report(): object;
  metrics(): Promise<string>;
  /** Each returns why not, or null. */
  unhealthy(): string | null;
  notPrimary(): string | null;
  notServing(): Promise<string | null>;
}

/** The admin endpoint. It only reads, and answers while service is paused. */
export function adminHandler(
  source: AdminSource,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  const checks = new Map<string, () => string | null | Promise<string | null>>([
    ['/health', () => source.unhealthy()],
    ['/primary', () => source.notPrimary()],
    ['/serving', () => source.notServing()],
  ]);
  return async (request, response) => {
    const reply = (status: number, body: object): void =>
      void response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
    const [path = ''] = (request.url ?? '').split('?');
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
      reply(404, { ok: false, reason: `The paths are /metrics, /report, ${[...checks.keys()].join(', ')}.` });
      return;
    }
    const reason = await check();
    reply(reason === null ? 200 : 503, { ok: reason === null, reason });
  };
}
