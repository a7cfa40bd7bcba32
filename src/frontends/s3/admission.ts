import type { Socket } from 'node:net';
import { CHUNK_BYTES } from '../../buckets/client/bucket.js';
import type { Cancel, Clock } from '../../runtime/clock.js';
import { KiB, MiB } from '../../runtime/units.js';
import { S3Error } from './errors.js';

/** What the S3 requests on one node may hold together. */
const NODE_BYTES = 384 * MiB;
const REQUEST_BYTES = 64 * KiB;
/** While less than so much is held, a transfer may have so many chunks in flight, and otherwise one. */
const WIDTHS = [
  [32 * MiB, 24],
  [96 * MiB, 4],
] as const;
/** What a client must move in each `clientTimeout` while it is waited for. */
const LEAST_PROGRESS_BYTES = 16 * KiB;

export class Admission {
  heldBytes = 0;

  constructor(
    readonly clock: Clock,
    readonly clientTimeoutMs: number,
  ) {}

  admit(socket: Socket): Lease {
    const lease = new Lease(this, socket);
    lease.take(REQUEST_BYTES);
    return lease;
  }
}

/** One request's share of the node's memory, which a slow client cannot keep. */
export class Lease {
  #heldBytes = 0;
  #unwatch: Cancel | null = null;

  constructor(
    private readonly node: Admission,
    private readonly socket: Socket,
  ) {}

  take(sizeBytes: number): void {
    if (this.node.heldBytes + sizeBytes > NODE_BYTES)
      throw new S3Error('SlowDown', 'This node has too many transfers under way. Try again, with fewer at once.');
    this.note(sizeBytes);
  }

  /** For memory that is in use already. */
  note(sizeBytes: number): void {
    this.node.heldBytes += sizeBytes;
    this.#heldBytes += sizeBytes;
  }

  /** Takes the memory for a transfer, and returns how many chunks the transfer may have in flight. */
  transfer(sizeBytes: number): number {
    const chunks = WIDTHS.find(([belowBytes]) => this.node.heldBytes < belowBytes)?.[1] ?? 1;
    this.take(Math.min(sizeBytes, (chunks + 1) * CHUNK_BYTES));
    return chunks;
  }

  /** While it is watched, a connection that moves too little is cut. */
  watch(watched: boolean): void {
    const { socket, node } = this;
    const moved = (): number => socket.bytesRead + socket.bytesWritten;
    const before = moved();
    this.#unwatch?.();
    this.#unwatch = watched
      ? node.clock.after(node.clientTimeoutMs, () =>
          moved() - before < LEAST_PROGRESS_BYTES ? socket.destroy() : this.watch(true),
        )
      : null;
  }

  release(): void {
    this.watch(false);
    this.note(-this.#heldBytes);
  }
}
