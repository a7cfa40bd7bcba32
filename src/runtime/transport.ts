import { connect, createServer, type Server } from 'node:net';
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { type HostPort, parseAddress, routed, type Routes } from './address.js';
import { messageOf, PilebridgeError, required } from './errors.js';
import { dialNode, followRenewals, isFrom, type Trust } from './tls.js';

/** Byte streams between nodes. A failed connection shows as an error on its stream. */
export interface Transport {
  connect(address: string): Duplex;
  listen(address: string, accept: (stream: Duplex) => void, signal: AbortSignal): Promise<void>;
}

const MAX_CONNECTIONS = 2048;
const HANDSHAKE_MS = 10_000;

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

/** Both ends must have a node's certificate. */
export function tlsTransport(routes: Routes, trust: Trust, onRefusal: (cause: string) => void): Transport {
  return {
    connect: (address) =>
      dialNode(trust, hostPort(routed(routes, address)))
        .setNoDelay()
        .on('error', (error: Error) => {
          if (/certificate/i.test(error.message)) onRefusal(`${address}: ${error.message}`);
        }),
    listen(address, accept, signal) {
      const options = { ...trust.identity, requestCert: true, noDelay: true, handshakeTimeout: HANDSHAKE_MS };
      const server = tls.createServer(options, (socket) =>
        isFrom(socket, 'node') && trust.admit(socket) ? accept(socket) : socket.destroy(),
      );
      followRenewals(server, trust, signal);
      return listenOn(
        server.on('tlsClientError', (_, socket) => socket.destroy()),
        address,
        signal,
      );
    },
  };
}
