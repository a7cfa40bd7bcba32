import { createServer } from 'node:net';
import type { Duplex } from 'node:stream';
import { createServer as createTlsServer, type TlsOptions } from 'node:tls';
import { Budget } from '../../runtime/budget.js';
import { childRuntime, type Runtime, startRoutine } from '../../runtime/runtime.js';
import { listenOn } from '../../runtime/transport.js';
import { MiB } from '../../runtime/units.js';
import type { Volumes } from '../../volumes/client/volumes.js';
import type { Gate } from '../gate.js';
import type { TrafficMeter } from '../traffic-meter.js';
import { BusyPoller } from './busy-poller.js';
import { Handshake, type StartTls } from './handshake.js';
import { type ServerContext, Transmission } from './transmission.js';
import { Hangup, Wire } from './wire.js';

/** The payloads of all connections together. */
const NODE_BYTES = 128 * MiB;
/** For a client that says nothing. The wait for a paused cluster is not counted. */
const HANDSHAKE_MS = 60_000;
const STRANDED_MS = 500;
const KEEPALIVE_MS = 60_000;

async function serveClient(
  stream: Duplex,
  volumes: Volumes,
  context: ServerContext,
  startTls: StartTls | null,
): Promise<void> {
  const runtime = childRuntime(context.runtime);
  const wire = new Wire(stream);
  const patient = (): (() => void) => runtime.clock.after(HANDSHAKE_MS, () => stream.destroy());
  let cancel = patient();
  const untimed = <T>(work: Promise<T>): Promise<T> => {
    cancel();
    return work.finally(() => (cancel = patient()));
  };
  stream.on('close', runtime.stop);
  runtime.signal.addEventListener('abort', () => stream.destroy());
  try {
    const session = await new Handshake(
      wire,
      {
        refusal: () => context.gate.refusal(),
        names: async () => (await volumes.list()).map(({ name }) => name),
        open: (name) => untimed(volumes.open(name, runtime.signal)),
      },
      startTls,
    ).run();
    cancel();
    if (!session) return;
    const transmission = new Transmission(session, context);
    // Held until a rejoin, a write would land on top of what its client has since written in the other pile.
    let stuck = false;
    const round = (): void => {
      const stranded = transmission.busy && context.gate.stranded();
      if (stuck && stranded) runtime.stop();
      stuck = stranded;
    };
    startRoutine(runtime, { name: 'watching a connection', everyMs: STRANDED_MS, round });
    await transmission.run();
  } catch (error) {
    if (error instanceof Hangup) runtime.log.debug({ cause: error.message }, 'an NBD connection ended');
    else runtime.log.error({ err: error }, 'an NBD connection failed');
  } finally {
    cancel();
    runtime.stop();
  }
}

/**
 * A server of its own for each client, which is the only way to have Node check the certificate on a socket that is
 * open already.
 */
const startingTls =
  (tls: TlsOptions): StartTls =>
  ({ stream }) =>
    new Promise((resolve, reject) => {
      stream.once('close', () => reject(new Hangup('the TLS handshake failed')));
      createTlsServer({ ...tls, requestCert: true, allowHalfOpen: true }, (socket) => resolve(new Wire(socket)))
        .on('tlsClientError', () => stream.destroy())
        .emit('connection', stream);
    });

export function serveNbd(
  runtime: Runtime,
  address: string,
  { volumes, gate, meter }: { volumes: Volumes; gate: Gate; meter: TrafficMeter },
  tls: TlsOptions | null,
): Promise<void> {
  const context = { runtime, gate, meter, memory: new Budget(NODE_BYTES), poller: new BusyPoller() };
  const server = createServer(
    { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS, allowHalfOpen: true },
    (socket) => {
      meter.connection(socket);
      void serveClient(socket, volumes, context, tls && startingTls(tls));
    },
  );
  return listenOn(server, address, runtime.signal);
}
