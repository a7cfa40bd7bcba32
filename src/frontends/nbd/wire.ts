import type { Duplex } from 'node:stream';
import { ignore } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';

/** Reading stops at this much beyond what is asked for. */
const READ_AHEAD_BYTES = MiB;
const NOTHING = Buffer.alloc(0);

/** The client has gone, or has broken the protocol so that nothing more can be said to it. */
export class Hangup extends Error {}

/** A connection as exact reads and batched writes. */
export class Wire {
  readonly #chunks: Buffer[] = [];
  /** Where the unread bytes of the first chunk begin. */
  #start = 0;
  #bufferedBytes = 0;
  #wantedBytes = 0;
  #wake = ignore;
  #ended = false;
  readonly #unsent: Buffer[] = [];
  #sent: Promise<void> | null = null;

  readonly #receive = (chunk: Buffer): void => {
    this.#chunks.push(chunk);
    this.#bufferedBytes += chunk.length;
    if (this.#bufferedBytes >= this.#wantedBytes + READ_AHEAD_BYTES) this.stream.pause();
    if (this.#bufferedBytes >= this.#wantedBytes) this.#wake();
  };

  constructor(readonly stream: Duplex) {
    stream.on('data', this.#receive);
    const end = (): void => {
      this.#ended = true;
      this.#wake();
    };
    stream.on('end', end).on('close', end).on('error', end);
  }

  /** Leaves the bytes that follow to another reader. */
  detach(): void {
    if (this.#bufferedBytes > 0) throw new Hangup('the client went on without waiting for the answer');
    this.stream.pause().off('data', this.#receive);
  }

  async read(sizeBytes: number): Promise<Buffer> {
    while (this.#bufferedBytes < sizeBytes) {
      if (this.#ended) throw new Hangup('the client has closed the connection');
      this.#wantedBytes = sizeBytes;
      this.stream.resume();
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    this.#wantedBytes = 0;
    return this.#cut(sizeBytes);
  }

  /** Null unless all of it has come. */
  take(sizeBytes: number): Buffer | null {
    return this.#bufferedBytes < sizeBytes ? null : this.#cut(sizeBytes);
  }

  /** Resolves once the bytes have left this process, or never will. All that is written in one turn leaves together. */
  write(...parts: Buffer[]): Promise<void> {
    this.#unsent.push(...parts);
    return (this.#sent ??= new Promise((resolve) => process.nextTick(() => this.#send(resolve))));
  }

  #send(done: () => void): void {
    const { stream } = this;
    const parts = this.#unsent.splice(0);
    this.#sent = null;
    stream.cork();
    parts.forEach((part, index) => stream.write(part, index === parts.length - 1 ? () => done() : undefined));
    stream.uncork();
  }

  #cut(sizeBytes: number): Buffer {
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
    return parts.length > 1 ? Buffer.concat(parts) : (parts[0] ?? NOTHING);
  }
}
