import type { Duplex } from 'node:stream';
import { ignore } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';

/** Reading stops at this much beyond what is asked for. */
const READ_AHEAD_BYTES = MiB;

/** The client has gone, or has broken the protocol so that nothing more can be said to it. */
export class Hangup extends Error {}

/** A connection as exact reads and batched writes. */
export class Wire {
  #chunks: Buffer[] = [];
  #bufferedBytes = 0;
  #wantedBytes = 0;
  #wake = ignore;
  #ended = false;
  #corked = false;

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
    this.#bufferedBytes -= sizeBytes;
    const parts: Buffer[] = [];
    for (let missing = sizeBytes; missing > 0;) {
      const chunk = this.#chunks[parts.length] ?? Buffer.alloc(0);
      parts.push(chunk.subarray(0, missing));
      missing -= chunk.length;
      if (missing <= 0) this.#chunks.splice(0, parts.length, ...(missing < 0 ? [chunk.subarray(missing)] : []));
    }
    return parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts);
  }

  /** Resolves once the bytes have left this process, or never will. All that is written in one turn leaves together. */
  write(...parts: Buffer[]): Promise<void> {
    const { stream } = this;
    if (!this.#corked) {
      this.#corked = true;
      stream.cork();
      process.nextTick(() => {
        this.#corked = false;
        stream.uncork();
      });
    }
    return new Promise((resolve) =>
      parts.forEach((part, index) => stream.write(part, index === parts.length - 1 ? () => resolve() : undefined)),
    );
  }
}
