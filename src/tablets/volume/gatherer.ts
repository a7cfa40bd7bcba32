import { BLOCK_BYTES, ROW_BYTES } from '../../disk/volumes/requests.js';
import type { Clock } from '../../runtime/clock.js';
import { isFault } from '../../runtime/fault.js';
import { KiB } from '../../runtime/units.js';
import type { Range } from './geometry.js';

/** Several smaller requests overlap their stages, on the client and in each pile, where one large one would not. */
const MOST_RANGES = 16;
const LARGEST_BYTES = 64 * KiB;

interface Waiting<Item, Result> {
  item: Item;
  resolve: (result: Result | Promise<Result>) => void;
  reject: (error: unknown) => void;
}

/** Sends the small ranges of one turn and one row as one request, since a request costs far more than their bytes. */
export class Gatherer<Item extends Range, Result> {
  readonly #rows = new Map<number, Waiting<Item, Result>[]>();

  constructor(
    private readonly clock: Clock,
    /** Gives one result for each item. */
    private readonly send: (items: Item[]) => Promise<Result[]>,
  ) {}

  add(item: Item): Promise<Result> {
    const { offset, length } = item;
    if (length > LARGEST_BYTES || offset % BLOCK_BYTES !== 0 || length % BLOCK_BYTES !== 0) return this.#alone(item);
    const row = Math.floor(offset / ROW_BYTES);
    const meets = ({ item: other }: Waiting<Item, Result>): boolean =>
      offset < other.offset + other.length && other.offset < offset + length;
    if (this.#rows.get(row)?.some(meets)) this.#dispatch(row);
    if (this.#rows.size === 0) this.clock.defer(() => [...this.#rows.keys()].forEach((due) => this.#dispatch(due)));
    return new Promise((resolve, reject) => {
      const batch = this.#rows.get(row) ?? [];
      this.#rows.set(row, batch);
      if (batch.push({ item, resolve, reject }) === MOST_RANGES) this.#dispatch(row);
    });
  }

  async #alone(item: Item): Promise<Result> {
    return (await this.send([item]))[0] as Result;
  }

  #dispatch(row: number): void {
    const batch = this.#rows.get(row) ?? [];
    this.#rows.delete(row);
    this.send(batch.map(({ item }) => item)).then(
      (results) => batch.forEach(({ resolve }, index) => resolve(results[index] as Result)),
      (error: unknown) => {
        // A full disk or a bad block may concern only some of them.
        const apart = batch.length > 1 && isFault(error, 'NO_SPACE', 'CORRUPT');
        for (const { item, resolve, reject } of batch) {
          if (apart) resolve(this.#alone(item));
          else reject(error);
        }
      },
    );
  }
}
