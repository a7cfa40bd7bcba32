import { createServer } from 'node:net';
import type { Duplex } from 'node:stream';
import { createServer as createTlsServer, type TlsOptions, TLSSocket } from 'node:tls';
import { ALL_RIGHTS, rightsIn } from '../../config/volume-rights.js';
import { Budget } from '../../runtime/budget.js';
import type { Runtime } from '../../runtime/runtime.js';
import { listenOn } from '../../runtime/transport.js';
import { MiB } from '../../runtime/units.js';
import type { TrafficMeter } from '../traffic-meter.js';
import { BusyPoller } from './busy-poller.js';
import { serveConnection } from './connection.js';
import type { StartTls } from './handshake.js';
import { SOCKET_OPTIONS } from './protocol.js';
import { VolumeExports, type VolumeSource } from './volume-exports.js';
import { Hangup, Wire } from './wire.js';

/** The payloads of all connections together. */
const NODE_BYTES = 128 * MiB;

export interface NbdTls {
  options(): TlsOptions;
  /** Is given each client with a valid certificate, and may end its connection. */
  onClient(socket: TLSSocket): void;
}

/**
 * A server of its own for each client, which is the only way to have Node check the certificate on a socket that is
 * open already.
 */
const startingTls =
  (tls: NbdTls): StartTls =>
  ({ stream }) =>
    new Promise((resolve, reject) => {
      stream.once('close', () => reject(new Hangup('the TLS handshake failed')));
      const accept = (socket: TLSSocket): void => {
        socket.once('close', () => stream.destroy());
        tls.onClient(socket);
        if (!socket.destroyed) resolve(new Wire(socket));
      };
      createTlsServer({ ...tls.options(), requestCert: true, allowHalfOpen: true }, accept)
        .on('tlsClientError', () => stream.destroy())
        .emit('connection', stream);
    });

export function serveNbd(
  runtime: Runtime,
  address: string,
  source: VolumeSource & { meter: TrafficMeter },
  { tls, clientTimeoutMs }: { tls: NbdTls | null; clientTimeoutMs: number },
): Promise<void> {
  const { gate, meter } = source;
  const memory = new Budget(NODE_BYTES);
  const context = { runtime, gate, meter, memory, poller: new BusyPoller(), stallMs: clientTimeoutMs };
  const exportsFor = (stream: Duplex, closed: AbortSignal): VolumeExports => {
    const rights = stream instanceof TLSSocket ? rightsIn(stream.getPeerCertificate().subjectaltname) : ALL_RIGHTS;
    return new VolumeExports(source, rights, closed);
  };
  const server = createServer({ ...SOCKET_OPTIONS, allowHalfOpen: true }, (socket) => {
    meter.connection(socket);
    void serveConnection(socket, context, exportsFor, tls && startingTls(tls));
  });
  return listenOn(server, address, runtime.signal);
}
