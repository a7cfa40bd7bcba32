import { KiB, MiB } from '../../runtime/units.js';

/** The first is small, since most connections only ever carry pings. */
const [FIRST_SLAB_BYTES, SLAB_BYTES] = [64 * KiB, 2 * MiB];
const LEAST_READ_BYTES = 16 * KiB;
const [MAX_SPARE, MAX_TRACKED] = [8, 4];

interface Slab {
  bytes: Buffer;
  owner: Slabs;
  /** How many of its parts are in use. */
  lent: number;
}

const slabOf = new WeakMap<ArrayBufferLike, Slab>();

/**
 * The buffers that one socket reads into, used again and again. With a new one for each read, collecting them costs
 * more than the reading. A slab is used again only when all of it has been parsed, and every part that was lent has been
 * given back. One that never gets there is left to the garbage collector.
 *
 * The socket calls `room` and `filled`. Its `Channel` calls `lend` with each reply's data, in the order of arrival, and
 * whoever is done with that data may call `giveBack`, once.
 */
export class Slabs {
  /** Those that may have unparsed bytes, oldest first. */
  readonly #unparsed: Slab[] = [];
  readonly #spare: Slab[] = [];
  #room: Buffer = Buffer.allocUnsafeSlow(FIRST_SLAB_BYTES);

  static lend(parts: Buffer[]): void {
    for (const { buffer } of parts) {
      const slab = slabOf.get(buffer);
      if (!slab) continue;
      const { owner } = slab;
      slab.lent += 1;
      for (const parsed of owner.#unparsed.splice(0, owner.#unparsed.indexOf(slab))) owner.#reclaim(parsed);
    }
  }

  static giveBack(parts: Buffer[]): void {
    for (const { buffer } of parts) {
      const slab = slabOf.get(buffer);
      if (slab && --slab.lent === 0) slab.owner.#reclaim(slab);
    }
  }

  room(): Buffer {
    if (this.#room.length >= LEAST_READ_BYTES) return this.#room;
    const slab = this.#spare.pop() ?? { bytes: Buffer.allocUnsafeSlow(SLAB_BYTES), owner: this, lent: 0 };
    slabOf.set(slab.bytes.buffer, slab);
    // Replies without data never say that a slab is parsed.
    this.#unparsed.push(slab);
    for (const { bytes } of this.#unparsed.splice(0, this.#unparsed.length - MAX_TRACKED)) slabOf.delete(bytes.buffer);
    return (this.#room = slab.bytes);
  }

  /** Returns the bytes that were just read. */
  filled(sizeBytes: number): Buffer {
    const bytes = this.#room.subarray(0, sizeBytes);
    this.#room = this.#room.subarray(sizeBytes);
    return bytes;
  }

  #reclaim(slab: Slab): void {
    if (slab.lent === 0 && !this.#unparsed.includes(slab) && this.#spare.length < MAX_SPARE) this.#spare.push(slab);
  }
}
