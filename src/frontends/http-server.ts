import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createTlsServer, type ServerOptions } from 'node:https';
import { listenOn } from '../runtime/transport.js';
import { KiB } from '../runtime/units.js';

const IDLE_SOCKET_MS = 120_000;
/** Room for the longest key, twice and encoded, beside the most metadata. */
const MAX_HEADER_BYTES = 32 * KiB;

export async function serveHttp(
  address: string,
  { signal, tls, clientTimeoutMs }: { signal: AbortSignal; tls: ServerOptions | null; clientTimeoutMs: number },
  handle: (request: IncomingMessage, response: ServerResponse) => Promise<void>,
): Promise<Server> {
  // A transfer may take as long as it likes, provided that it moves.
  const options = {
    requestTimeout: 0,
    headersTimeout: clientTimeoutMs,
    connectionsCheckingInterval: Math.ceil(clientTimeoutMs / 4),
    maxHeaderSize: MAX_HEADER_BYTES,
    noDelay: true,
    keepAliveTimeout: 65_000,
  };
  const listener = (request: IncomingMessage, response: ServerResponse): void =>
    void handle(request, response).catch(() => response.destroy());
  const server: Server = tls
    ? createTlsServer({ ...options, ...tls, handshakeTimeout: clientTimeoutMs }, listener)
    : createServer(options, listener);
  // The handler asks for the body once it knows that it wants it.
  server.on('checkContinue', listener);
  server.timeout = Math.max(IDLE_SOCKET_MS, 2 * clientTimeoutMs);
  signal.addEventListener('abort', () => server.closeAllConnections());
  await listenOn(server, address, signal);
  return server;
}
