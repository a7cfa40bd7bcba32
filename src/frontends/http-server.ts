import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createTlsServer, type ServerOptions } from 'node:https';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { followRenewals, type Identity, type Trust } from '../runtime/tls.js';
import { listenOn } from '../runtime/transport.js';
import { KiB } from '../runtime/units.js';

const IDLE_SOCKET_MS = 120_000;
/** Room for the longest key, twice and encoded, beside the most metadata. */
const MAX_HEADER_BYTES = 32 * KiB;

export interface HttpOptions {
  signal: AbortSignal;
  trust: Trust | null;
  /** If it is given, clients are asked for a certificate, and each that shows a valid one is passed to it. */
  onClient?: (socket: TLSSocket) => void;
  clientTimeoutMs: number;
}

function secureServer(
  options: ServerOptions,
  trust: Trust,
  { signal, onClient, clientTimeoutMs }: HttpOptions,
): Server {
  const server = createTlsServer({
    ...options,
    ...trust.identity,
    requestCert: Boolean(onClient),
    rejectUnauthorized: false,
    handshakeTimeout: clientTimeoutMs,
  });
  followRenewals(server, trust, signal);
  return server.on('secureConnection', (socket: TLSSocket) => {
    if (onClient && socket.authorized && trust.admit(socket)) onClient(socket);
  });
}

export async function serveHttp(
  address: string,
  settings: HttpOptions,
  handle: (request: IncomingMessage, response: ServerResponse) => Promise<void>,
): Promise<Server> {
  const { signal, trust, clientTimeoutMs } = settings;
  // A transfer may take as long as it likes, provided that it moves.
  const options = {
    requestTimeout: 0,
    headersTimeout: clientTimeoutMs,
    connectionsCheckingInterval: Math.ceil(clientTimeoutMs / 4),
    maxHeaderSize: MAX_HEADER_BYTES,
    noDelay: true,
    keepAliveTimeout: 65_000,
  };
  const shown = new WeakMap<Socket, Identity | undefined>();
  const listener = (request: IncomingMessage, response: ServerResponse): void => {
    // A connection that was shown an old certificate ends here, and not in mid-request when that one is revoked.
    if (trust && shown.get(request.socket) !== trust.identity) response.setHeader('connection', 'close');
    void handle(request, response).catch(() => response.destroy());
  };
  const server = trust ? secureServer(options, trust, settings) : createServer(options);
  server.on('secureConnection', (socket: TLSSocket) => shown.set(socket, trust?.identity));
  server.on('request', listener);
  // The handler asks for the body once it knows that it wants it.
  server.on('checkContinue', listener);
  // Some clients send an empty Expect to turn it off.
  server.on('checkExpectation', (request: IncomingMessage, response: ServerResponse) =>
    request.headers.expect === '' ? listener(request, response) : void response.writeHead(417).end(),
  );
  server.timeout = Math.max(IDLE_SOCKET_MS, 2 * clientTimeoutMs);
  signal.addEventListener('abort', () => server.closeAllConnections());
  await listenOn(server, address, signal);
  return server;
}
