import type { Duplex } from 'node:stream';
import { isFault } from '../../runtime/fault.js';
import { childRuntime, startRoutine } from '../../runtime/runtime.js';
import type { Exports } from './export.js';
import { Handshake, type StartTls } from './handshake.js';
import { type ServerContext, Transmission } from './transmission.js';
import { Hangup, Wire } from './wire.js';

const GATE_MS = 500;
const SESSION_MS = 1000;

/**
 * Serves one client from its greeting to its end. QEMU and the kernel take any error reply as final, and connect again
 * after a closed connection. So a server that stops serving, or whose session was superseded or rolled back,
 * closes.
 *
 * `exportsFor` is given the stream as it is after TLS, and a signal that aborts when the connection closes.
 */
export async function serveConnection(
  stream: Duplex,
  context: ServerContext,
  exportsFor: (stream: Duplex, closed: AbortSignal) => Exports,
  startTls: StartTls | null = null,
): Promise<void> {
  const runtime = childRuntime(context.runtime);
  const { gate } = context;
  stream.on('close', runtime.stop);
  runtime.signal.addEventListener('abort', () => stream.destroy());
  let transmission: Transmission | null = null;
  // Held until a rejoin, a write would land on top of what its client has since written in the other pile.
  let stuck = false;
  const watchGate = (): void => {
    const stranded = gate.stranded();
    if ((stuck && stranded) || (transmission?.busy === false && gate.refusal() !== null)) runtime.stop();
    stuck = stranded;
  };
  startRoutine(runtime, { name: 'watching a connection', everyMs: GATE_MS, round: watchGate });
  try {
    const session = await new Handshake(new Wire(stream), {
      exportsFor(secured) {
        // A client that has given up must not take a volume from its own later connection.
        secured.on('end', () => transmission ?? runtime.stop());
        return exportsFor(secured, runtime.signal);
      },
      startTls,
      patiently: (wire, step) => wire.unlessStalled(runtime.clock, context.stallMs, step),
    }).run();
    if (!session) return;
    const { hold, check = hold?.check } = session.export;
    if (check) {
      const round = (): Promise<void> =>
        check().catch((error: unknown) => {
          if (!isFault(error)) throw error;
          if (isFault(error, 'FENCED', 'STOPPED')) runtime.stop();
        });
      startRoutine(runtime, { name: 'checking a session', everyMs: SESSION_MS, round });
    }
    transmission = new Transmission(session, context);
    if ((await transmission.run()) !== 'disconnected' || !hold) return;
    // A takedown waits for this, as for a request.
    gate.inFlight += 1;
    await hold.release().finally(() => (gate.inFlight -= 1));
  } catch (error) {
    if (error instanceof Hangup || isFault(error))
      runtime.log.debug({ cause: error.message }, 'an NBD connection ended');
    else runtime.log.error({ err: error }, 'an NBD connection failed');
  } finally {
    runtime.stop();
  }
}
