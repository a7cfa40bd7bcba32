import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { createServer } from 'node:http';
import { listenOn } from '../runtime/transport.js';

const IDLE_SOCKET_MS = 120_000;

/** Decides whether a node takes clients, and counts the requests that it holds. */
export interface Gate {
  /** Why clients are turned away, and where they should go. */
  refusal(): string | null;
  /** Clients should take their next request elsewhere. */
  leaving(): boolean;
  inFlight: number;
}

export async function serveHttp(
  address: string,
  signal: AbortSignal,
  handle: (request: IncomingMessage, response: ServerResponse) => Promise<void>,
): Promise<Server> {
  // A transfer may take as long as it likes, provided that it moves.
  const server: Server = createServer(
    { requestTimeout: 0, noDelay: true, keepAliveTimeout: 65_000 },
    (request, response) => {
      handle(request, response).catch(() => response.destroy());
    },
  );
  server.timeout = IDLE_SOCKET_MS;
  signal.addEventListener('abort', () => server.closeAllConnections());
  await listenOn(server, address, signal);
  return server;
}
