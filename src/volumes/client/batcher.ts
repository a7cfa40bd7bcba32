import { BLOCK_BYTES, ROW_BYTES } from '../../disk/rows/requests.js';
import type { Clock } from '../../runtime/clock.js';
import { Fault } from '../../runtime/fault.js';
import { KiB } from '../../runtime/units.js';
import type { Refusals } from '../attempts.js';
import { type Range, rangesOverlap } from '../geometry.js';

/**
 * The most ranges in one request. Several small requests are pipelined, on the client and in each pile, where one large
 * request would not be.
 */
const MOST_RANGES = 16;
const LARGEST_BYTES = 64 * KiB;
const NOTHING = Buffer.alloc(0);

interface Waiting<Item> {
  item: Item;
  resolve: (data: Buffer) => void;
  reject: (error: unknown) => void;
}

/**
 * Sends the small ranges of one row that come in one turn of the event loop as one request, since a request costs far
 * more than their bytes.
 */
export class Batcher<Item extends Range> {
  readonly #rows = new Map<number, Waiting<Item>[]>();

  constructor(
    private readonly clock: Clock,
    private readonly send: (items: Item[]) => Promise<{ data?: Buffer[]; refused: Refusals }>,
  ) {}

  /** Resolves with the bytes that were read, if any. */
  add(item: Item): Promise<Buffer> {
    const { offset, length } = item;
    if (length > LARGEST_BYTES || offset % BLOCK_BYTES !== 0 || length % BLOCK_BYTES !== 0)
      return new Promise((resolve, reject) => this.#request([{ item, resolve, reject }]));
    const row = Math.floor(offset / ROW_BYTES);
    if (this.#rows.get(row)?.some((other) => rangesOverlap(other.item, item))) this.#dispatch(row);
    if (this.#rows.size === 0) this.clock.defer(() => [...this.#rows.keys()].forEach((due) => this.#dispatch(due)));
    return new Promise((resolve, reject) => {
      const batch = this.#rows.get(row) ?? [];
      this.#rows.set(row, batch);
      if (batch.push({ item, resolve, reject }) === MOST_RANGES) this.#dispatch(row);
    });
  }

  #dispatch(row: number): void {
    const batch = this.#rows.get(row) ?? [];
    this.#rows.delete(row);
    this.#request(batch);
  }

  #request(batch: Waiting<Item>[]): void {
    this.send(batch.map(({ item }) => item)).then(
      ({ data, refused }) => {
        for (const [index, code, message] of refused) batch[index]?.reject(new Fault(code, message));
        batch.forEach(({ resolve }, index) => resolve(data?.[index] ?? NOTHING));
      },
      (error: unknown) => batch.forEach(({ reject }) => reject(error)),
    );
  }
}
