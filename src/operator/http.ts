import { Agent, type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http';
import type { Readable } from 'node:stream';
import { hostPort } from '../runtime/transport.js';

const agent = new Agent({ keepAlive: true, timeout: 30_000 });

export interface HttpRequest {
  method?: string;
  path: string;
  headers?: OutgoingHttpHeaders;
  body?: Readable;
  /** The longest silence, not the longest transfer. */
  timeoutMs: number;
}

/** Unlike `fetch`, it sends the path as it is, with any `..` in a key. */
export function send(
  address: string,
  { method = 'GET', path, headers = {}, body, timeoutMs }: HttpRequest,
): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const outgoing = request({ ...hostPort(address), method, path, headers, agent, timeout: timeoutMs }, resolve);
    outgoing.on('timeout', () => outgoing.destroy(new Error('no answer in time'))).on('error', reject);
    if (body) body.on('error', (error) => outgoing.destroy(error)).pipe(outgoing);
    else outgoing.end();
  });
}
