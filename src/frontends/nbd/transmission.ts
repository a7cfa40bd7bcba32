import type { Budget } from '../../runtime/budget.js';
import { lengthOf } from '../../runtime/buffers.js';
import { messageOf } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { Notifier } from '../../runtime/notifier.js';
import type { Runtime } from '../../runtime/runtime.js';
import { allFinished } from '../../runtime/tasks.js';
import { KiB, MiB } from '../../runtime/units.js';
import { ZEROING_BYTES } from '../../volumes/client/volume.js';
import type { Gate } from '../gate.js';
import type { TrafficMeter } from '../traffic-meter.js';
import type { BusyPoller } from './busy-poller.js';
import { statusIn } from './contexts.js';
import { Failure } from './export.js';
import type { Session } from './handshake.js';
import {
  CHUNK,
  CHUNK_DONE,
  COMMAND,
  COMMAND_FLAG,
  ERRNO,
  MAGIC,
  MAX_PAYLOAD_BYTES,
  pack,
  readLong,
  type Request,
  REQUEST_BYTES,
  text,
  writeLong,
} from './protocol.js';
import { Hangup, type Wire } from './wire.js';

/** The bytes in flight on one connection. A request counts as its payload, and at least as `LEAST_REQUEST_BYTES`. */
const CONNECTION_BYTES = 32 * MiB;
const LEAST_REQUEST_BYTES = 128 * KiB;

export interface ServerContext {
  runtime: Runtime;
  gate: Gate;
  meter?: TrafficMeter;
  /** The budget for payloads that all connections of the server share. */
  memory: Budget;
  poller?: BusyPoller;
  /** A client that has stopped in the middle of a payload, or of taking a reply, holds memory that others need. */
  stallMs: number;
}

interface Received extends Request {
  /** Its 8 bytes are opaque. */
  cookie: [high: number, low: number];
}

const CHANGES = [COMMAND.write, COMMAND.trim, COMMAND.writeZeroes];
const NAMES = new Map(Object.entries(COMMAND).map(([name, command]) => [command, `nbd-${name}`]));
const SPECIAL_FLAGS = new Map([
  [COMMAND.read, COMMAND_FLAG.dontFragment],
  [COMMAND.writeZeroes, COMMAND_FLAG.noHole],
  [COMMAND.blockStatus, COMMAND_FLAG.one],
  [COMMAND.flush, COMMAND_FLAG.untold],
]);

function bytesHeldBy({ command, flags, length }: Request): number {
  if (command === COMMAND.writeZeroes && flags & COMMAND_FLAG.noHole) return Math.min(length, ZEROING_BYTES);
  return (command === COMMAND.read || command === COMMAND.write) && length <= MAX_PAYLOAD_BYTES ? length : 0;
}

/**
 * The transmission phase of one NBD connection: serves the client's requests, several at once, and replies to each as
 * it ends, in any order. A request takes its share of the connection's and the node's memory before its payload is
 * read, and keeps it until its reply has left. A client that stalls in a payload or a reply is cut off.
 *
 * `serveConnection` calls `run` once the `Handshake` has chosen an export. A request that fails gets an error reply,
 * unless another connection could serve it: then this one is closed. `run` returns after a disconnect request, or at
 * the first request that the gate turns away, once all earlier ones are answered. It throws `Hangup` if the client goes
 * away or breaks the protocol.
 */
export class Transmission {
  readonly #ends = new Notifier();
  readonly #wire: Wire;
  #inFlightBytes = 0;
  /** The replies of one turn leave together, and are watched together. */
  #sending = { written: Promise.resolve(), watched: Promise.resolve() };

  constructor(
    private readonly session: Session,
    private readonly context: ServerContext,
  ) {
    this.#wire = session.wire;
  }

  get busy(): boolean {
    return this.#inFlightBytes > 0;
  }

  async run(): Promise<'disconnected' | 'refused'> {
    const ending = await this.#takeRequests();
    while (this.busy) await this.#nextEnd();
    return ending;
  }

  async #takeRequests(): Promise<'disconnected' | 'refused'> {
    const { gate, memory, poller } = this.context;
    for (;;) {
      const header = this.#wire.take(REQUEST_BYTES) ?? (await this.#wire.read(REQUEST_BYTES));
      if (header.readUInt32BE() !== MAGIC.request) throw new Hangup('a request has the wrong magic');
      const [flags, command, length] = [header.readUInt16BE(4), header.readUInt16BE(6), header.readUInt32BE(24)];
      const request: Received = {
        flags,
        command,
        cookie: [header.readUInt32BE(8), header.readUInt32BE(12)],
        offset: readLong(header, 16),
        length,
      };
      if (command === COMMAND.disconnect) return 'disconnected';
      if (command === COMMAND.write && length > MAX_PAYLOAD_BYTES) throw new Hangup(`a write claims ${length} bytes`);

      const weight = Math.max(LEAST_REQUEST_BYTES, bytesHeldBy(request));
      while (this.busy && this.#inFlightBytes + weight > CONNECTION_BYTES) await this.#nextEnd();
      if (gate.refusal() !== null) return 'refused';
      gate.inFlight += 1;
      this.#inFlightBytes += weight;
      poller?.note(this.#inFlightBytes === LEAST_REQUEST_BYTES);
      const end = (): void => {
        poller?.note(this.#inFlightBytes === LEAST_REQUEST_BYTES);
        memory.release(weight);
        gate.inFlight -= 1;
        this.#inFlightBytes -= weight;
        this.#ends.notify();
      };
      const admitted = memory.acquire(weight);
      if (admitted) await admitted;
      const payloadBytes = command === COMMAND.write ? length : 0;
      try {
        const payload =
          this.#wire.takeParts(payloadBytes) ?? (await this.#unstalled(this.#wire.readParts(payloadBytes)));
        this.#serve(request, payload).then(end, end);
      } catch (error) {
        end();
        throw error;
      }
    }
  }

  #nextEnd(): Promise<void> {
    return this.#ends.next(this.context.runtime.clock, this.context.stallMs);
  }

  #unstalled<T>(transfer: Promise<T>): Promise<T> {
    return this.#wire.unlessStalled(this.context.runtime.clock, this.context.stallMs, transfer);
  }

  async #serve(request: Received, payload: Buffer[]): Promise<void> {
    const { meter, runtime } = this.context;
    const startMs = runtime.clock.monotonicMs();
    let errno = 0;
    let reply: Buffer[];
    try {
      reply = await this.#execute(request, payload);
    } catch (error) {
      const failure = this.#failureOf(error);
      if (!failure) return void this.#wire.stream.destroy();
      ({ errno } = failure);
      if (errno === ERRNO.io) runtime.log.warn({ cause: failure.message }, 'an NBD request failed');
      const message = text(failure.message);
      reply = this.session.structured
        ? this.#chunk(request, CHUNK.error, [pack([4, errno], [2, message.length]), message])
        : this.#simple(request, errno);
    }
    meter?.request(NAMES.get(request.command) ?? 'nbd-other', errno, runtime.clock.monotonicMs() - startMs);
    const written = this.#wire.write(...reply);
    if (written !== this.#sending.written) this.#sending = { written, watched: this.#unstalled(written) };
    await this.#sending.watched;
    if (!this.#wire.stream.destroyed) this.session.export.device.sent?.(reply);
  }

  /** Null if the client is to send the request again on another connection. */
  #failureOf(error: unknown): Failure | null {
    if (error instanceof Failure) return error;
    if (isFault(error, 'FENCED')) return this.session.export.hold ? null : new Failure(ERRNO.permission, error.message);
    if (isFault(error, 'STOPPED', 'TIMEOUT', 'UNREACHABLE', 'RACE')) return null;
    return new Failure(isFault(error, 'NO_SPACE') ? ERRNO.noSpace : ERRNO.io, messageOf(error));
  }

  #check({ command, flags, offset, length }: Request): void {
    const { structured, contexts } = this.session;
    const { sizeBytes, readOnly } = this.session.export;
    const special = command === COMMAND.read && !structured ? 0 : (SPECIAL_FLAGS.get(command) ?? 0);
    if (!NAMES.has(command)) throw new Failure(ERRNO.invalid, `Command ${command} is not supported.`);
    if (flags & ~(COMMAND_FLAG.fua | special))
      throw new Failure(ERRNO.invalid, 'The request has a flag that does not apply to it.');
    if (command === COMMAND.flush ? offset + length > 0 : length === 0)
      throw new Failure(ERRNO.invalid, 'The length or the offset is not allowed.');
    if (command === COMMAND.read && length > MAX_PAYLOAD_BYTES)
      throw new Failure(ERRNO.invalid, `A read is of at most ${MAX_PAYLOAD_BYTES} bytes.`);
    if (command === COMMAND.blockStatus && contexts.length === 0)
      throw new Failure(ERRNO.invalid, 'No metadata context was negotiated.');
    if (readOnly && CHANGES.includes(command)) throw new Failure(ERRNO.permission, 'This connection is read-only.');
    if (offset + length <= sizeBytes) return;
    const writes = command === COMMAND.write || command === COMMAND.writeZeroes;
    throw new Failure(writes ? ERRNO.noSpace : ERRNO.invalid, `The volume has ${sizeBytes} bytes.`);
  }

  async #execute(request: Received, payload: Buffer[]): Promise<Buffer[]> {
    const { structured, contexts } = this.session;
    const { device } = this.session.export;
    const { command, flags, offset, length } = request;
    const sync = Boolean(flags & COMMAND_FLAG.fua);
    this.#check(request);
    if (command === COMMAND.read) {
      const data = await device.read(offset, length);
      return structured ? this.#chunk(request, CHUNK.data, data) : [...this.#simple(request, 0), ...data];
    }
    if (command === COMMAND.blockStatus) {
      const asked = { offset, length, onlyOne: Boolean(flags & COMMAND_FLAG.one) };
      const payloads = await allFinished(contexts.map((context) => statusIn(context, device, asked)));
      return payloads.flatMap((parts, index) =>
        this.#chunk(request, CHUNK.blockStatus, parts, index === payloads.length - 1),
      );
    }
    if (command === COMMAND.write) await device.write(offset, payload, sync);
    else if (command !== COMMAND.flush) await device.zero(offset, length, sync, Boolean(flags & COMMAND_FLAG.noHole));
    else if (!(await device.flush(Boolean(flags & COMMAND_FLAG.untold))))
      throw new Failure(ERRNO.io, 'Every replica restarted before it had flushed, so earlier writes may be lost.');
    return this.#simple(request, 0);
  }

  #simple({ cookie: [high, low] }: Received, errno: number): Buffer[] {
    const header = Buffer.allocUnsafe(16);
    header.writeUInt32BE(MAGIC.simple);
    header.writeUInt32BE(errno, 4);
    header.writeUInt32BE(high, 8);
    header.writeUInt32BE(low, 12);
    return [header];
  }

  /** The data of a read gets its offset in front. */
  #chunk({ cookie: [high, low], offset }: Received, type: number, parts: Buffer[], isLast = true): Buffer[] {
    const offsetBytes = type === CHUNK.data ? 8 : 0;
    const header = Buffer.allocUnsafe(20 + offsetBytes);
    header.writeUInt32BE(MAGIC.structured);
    header.writeUInt16BE(isLast ? CHUNK_DONE : 0, 4);
    header.writeUInt16BE(type, 6);
    header.writeUInt32BE(high, 8);
    header.writeUInt32BE(low, 12);
    header.writeUInt32BE(offsetBytes + lengthOf(parts), 16);
    if (offsetBytes > 0) writeLong(header, offset, 20);
    return [header, ...parts];
  }
}
