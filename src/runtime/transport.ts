import { connect, createServer, type Server } from 'node:net';
import type { Duplex } from 'node:stream';
import { type HostPort, parseAddress, routed, type Routes } from './address.js';
import { messageOf, PilebridgeError, required } from './errors.js';

/** Byte streams between nodes. A failed connection shows as an error on its stream. */
export interface Transport {
  connect(address: string): Duplex;
  listen(address: string, accept: (stream: Duplex) => void, signal: AbortSignal): Promise<void>;
}

export const MAX_CONNECTIONS = 2048;

export function hostPort(address: string): HostPort {
  return required(parseAddress(address), `valid address in ${address}`);
}

/** Listens until `signal` aborts. */
export function listenOn(server: Server, address: string, signal: AbortSignal): Promise<void> {
  server.maxConnections = MAX_CONNECTIONS;
  return new Promise((resolve, reject) => {
    server.on('error', (error) => {
      const hint = 'Stop what uses the address, or give the node another one in the cluster file.';
      reject(new PilebridgeError('FAULT', `Cannot listen on ${address}: ${messageOf(error)}`, hint));
    });
    server.listen({ ...hostPort(address), signal }, resolve);
  });
}

export function tcpTransport(routes: Routes): Transport {
  return {
    connect: (address) => connect({ ...hostPort(routed(routes, address)), noDelay: true }),
    listen: (address, accept, signal) => listenOn(createServer({ noDelay: true }, accept), address, signal),
  };
}
