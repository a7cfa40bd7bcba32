import type { Duplex } from 'node:stream';
import { joined } from '../../runtime/buffers.js';
import type { Clock } from '../../runtime/clock.js';
import { deferred, ignore } from '../../runtime/tasks.js';
import { KiB, MiB } from '../../runtime/units.js';

/** Reading stops at this much beyond what is asked for. */
const READ_AHEAD_BYTES = MiB;
/** A stream tells only when all of a write has left, so a long one is sent in steps whose ends show progress. */
const STEP_BYTES = MiB;
/** Copying small parts into one buffer costs less than handing each to the stream. */
const [SMALL_BYTES, GATHER_BYTES] = [4 * KiB, 192 * KiB];
const MAX_SPARE = 8;
const spareBuffers: Buffer[] = [];
const STALL_LOOKS = 4;
const NOTHING = Buffer.alloc(0);

/** The other end has gone, or has broken the protocol so that nothing more can be said to it. */
export class Hangup extends Error {}

/** A connection as exact reads and batched writes. */
export class Wire {
  /** Rises whenever bytes come or leave. */
  progress = 0;
  readonly #chunks: Buffer[] = [];
  /** Where the unread bytes of the first chunk begin. */
  #start = 0;
  #bufferedBytes = 0;
  #wantedBytes = 0;
  #wake = ignore;
  /** Why nothing more will come. */
  #ending: string | null = null;
  /** The parts to send, each turn's followed by what to call when they have left. */
  readonly #unsent: (Buffer | (() => void))[] = [];
  #turn: Promise<void> | null = null;
  #sending = false;

  readonly #receive = (chunk: Buffer): void => {
    this.progress += 1;
    this.#chunks.push(chunk);
    this.#bufferedBytes += chunk.length;
    if (this.#bufferedBytes >= this.#wantedBytes + READ_AHEAD_BYTES) this.stream.pause();
    if (this.#bufferedBytes >= this.#wantedBytes) this.#wake();
  };

  constructor(readonly stream: Duplex) {
    stream.on('data', this.#receive);
    const end = (error?: unknown): void => {
      this.#ending ??= error instanceof Error ? error.message : 'the connection was closed';
      this.#wake();
    };
    stream.on('end', end).on('close', end).on('error', end);
  }

  /** Leaves the bytes that follow to another reader. */
  detach(): void {
    if (this.#bufferedBytes > 0) throw new Hangup('the other end went on without waiting for the answer');
    this.stream.pause().off('data', this.#receive);
  }

  async read(sizeBytes: number): Promise<Buffer> {
    if (this.#bufferedBytes < sizeBytes) await this.#fill(sizeBytes);
    return joined(this.#cut(sizeBytes));
  }

  /** Like `read`, without copying the bytes into one buffer. */
  async readParts(sizeBytes: number): Promise<Buffer[]> {
    if (this.#bufferedBytes < sizeBytes) await this.#fill(sizeBytes);
    return this.#cut(sizeBytes);
  }

  /** Null unless all of it has come. */
  take(sizeBytes: number): Buffer | null {
    return this.#bufferedBytes < sizeBytes ? null : joined(this.#cut(sizeBytes));
  }

  takeParts(sizeBytes: number): Buffer[] | null {
    return this.#bufferedBytes < sizeBytes ? null : this.#cut(sizeBytes);
  }

  /** Resolves once the bytes have left this process, or never will. All that is written in one turn leaves together. */
  write(...parts: Buffer[]): Promise<void> {
    this.#unsent.push(...parts);
    if (this.#turn) return this.#turn;
    const { promise, resolve } = deferred();
    process.nextTick(() => {
      this.#turn = null;
      this.#unsent.push(resolve);
      if (!this.#sending) this.#send();
    });
    return (this.#turn = promise);
  }

  /** Waits for a read or write, and cuts the connection if it goes `stallMs` without progress meanwhile. */
  unlessStalled<T>(clock: Clock, stallMs: number, transfer: Promise<T>): Promise<T> {
    let [seen, idleLooks] = [this.progress, 0];
    const look = (): void => {
      idleLooks = seen === this.progress ? idleLooks + 1 : 0;
      seen = this.progress;
      if (idleLooks === STALL_LOOKS) this.stream.destroy();
      else cancel = clock.after(stallMs / STALL_LOOKS, look);
    };
    let cancel = clock.after(stallMs / STALL_LOOKS, look);
    return transfer.finally(() => cancel());
  }

  async #fill(sizeBytes: number): Promise<void> {
    while (this.#bufferedBytes < sizeBytes) {
      if (this.#ending !== null) throw new Hangup(this.#ending);
      this.#wantedBytes = sizeBytes;
      this.stream.resume();
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    this.#wantedBytes = 0;
  }

  #send(): void {
    const { stream } = this;
    const [parts, calls]: [Buffer[], (() => void)[]] = [[], []];
    let sizeBytes = 0;
    for (const item of this.#unsent) {
      if (typeof item === 'function') calls.push(item);
      else if (sizeBytes > STEP_BYTES) break;
      else sizeBytes += parts[parts.push(item) - 1]?.length ?? 0;
    }
    this.#unsent.splice(0, parts.length + calls.length);
    const sent = (): void => {
      this.progress += 1;
      this.#sending = false;
      for (const call of calls) call();
      if (this.#unsent.length > 0) this.#send();
    };
    this.#sending = true;
    if (parts.length === 0) sent();
    else if (parts.length > 1 && sizeBytes <= Math.min(GATHER_BYTES, parts.length * SMALL_BYTES)) {
      const gathered = spareBuffers.pop() ?? Buffer.allocUnsafeSlow(GATHER_BYTES);
      parts.reduce((at, part) => (gathered.set(part, at), at + part.length), 0);
      stream.write(gathered.subarray(0, sizeBytes), (error) => {
        if (!error && spareBuffers.length < MAX_SPARE) spareBuffers.push(gathered);
        sent();
      });
    } else {
      stream.cork();
      parts.forEach((part, index) => stream.write(part, index === parts.length - 1 ? sent : undefined));
      stream.uncork();
    }
  }

  #cut(sizeBytes: number): Buffer[] {
    const parts: Buffer[] = [];
    this.#bufferedBytes -= sizeBytes;
    for (let missing = sizeBytes; missing > 0;) {
      const chunk = this.#chunks[parts.length] ?? NOTHING;
      const end = Math.min(chunk.length, this.#start + missing);
      parts.push(chunk.subarray(this.#start, end));
      missing -= end - this.#start;
      this.#start = end === chunk.length ? 0 : end;
    }
    if (sizeBytes > 0) this.#chunks.splice(0, parts.length - Number(this.#start > 0));
    return parts;
  }
}
