import { Budget } from '../../runtime/budget.js';
import type { File } from '../../runtime/files.js';
import { allFinished } from '../../runtime/tasks.js';
import { BLOCK_BYTES, type Extent, ROW_BYTES } from './requests.js';

/** One byte for each block. */
const MAP_BYTES = ROW_BYTES / BLOCK_BYTES;
export const COVER_BYTES = 2 * MAP_BYTES;
const COVERED = 0xff;
const PAGE_BLOCKS = BLOCK_BYTES;

/** One flipped bit changes no block's cover. */
const isCovered = (byte = 0): boolean => (byte & (byte - 1)) !== 0;

/** The blocks that were written between two syncs, as the pages of covers that they are to get. */
interface Batch {
  pages: Map<number, Buffer>;
  isDurable: boolean;
}

function fill({ pages }: Batch, [first, count]: Extent, value: number): void {
  for (let number = Math.floor(first / PAGE_BLOCKS); number * PAGE_BLOCKS < first + count; number++) {
    const [page, start] = [pages.get(number) ?? (value ? Buffer.alloc(PAGE_BLOCKS) : null), number * PAGE_BLOCKS];
    if (page)
      pages.set(number, page.fill(value, Math.max(0, first - start), Math.min(PAGE_BLOCKS, first + count - start)));
  }
}

/**
 * The *covers* at the start of a layer's file: the blocks through which the layers beneath must not show. Every such
 * block is on record twice, so that one lost page never brings back older data. A trim is in both copies of the map. A
 * written block has its checksum, and is in the first copy once it is durable: any earlier, a crash could leave a cover
 * over nothing.
 */
export class CoverMap {
  readonly #turns = new Budget(1);
  #open: Batch = { pages: new Map(), isDurable: false };
  #closed: Batch[] = [];

  constructor(private readonly file: File) {}

  /** Returns the test for the blocks of an extent. */
  async read([first, count]: Extent): Promise<(block: number) => boolean> {
    const [one, other] = await Promise.all([this.file.read(first, count), this.file.read(MAP_BYTES + first, count)]);
    return (block) => isCovered(one[block - first]) || isCovered(other[block - first]);
  }

  set(holes: Extent[], trims: Extent[]): Promise<unknown> {
    const inBoth = ([first, count]: Extent, value: number): Promise<void>[] =>
      [first, MAP_BYTES + first].map((at) => this.#change(at, count, (covers) => covers.fill(value)));
    return this.#turns.spend(1, () => {
      for (const batch of [this.#open, ...this.#closed]) for (const hole of holes) fill(batch, hole, 0);
      return allFinished([
        ...holes.flatMap((hole) => inBoth(hole, 0)),
        ...trims.flatMap((trim) => inBoth(trim, COVERED)),
      ]);
    });
  }

  noteWritten(extent: Extent): void {
    fill(this.#open, extent, COVERED);
  }

  /** Returns what to call when the sync has ended. */
  beginSync(): () => void {
    const batch = this.#open;
    if (batch.pages.size > 0) this.#closed.push(batch);
    this.#open = { pages: new Map(), isDurable: false };
    return () => (batch.isDurable = true);
  }

  /** Covers what this process has written and synced, and any extents that are known to be durable. */
  coverDurable(extents: Extent[] = []): Promise<void> {
    return this.#turns.spend(1, async () => {
      const all: Batch = { pages: new Map(), isDurable: true };
      const durable = this.#closed.filter(({ isDurable }) => isDurable);
      this.#closed = this.#closed.filter(({ isDurable }) => !isDurable);
      for (const extent of extents) fill(all, extent, COVERED);
      for (const [number, page] of durable.flatMap(({ pages }) => [...pages])) {
        const known = all.pages.get(number);
        all.pages.set(number, known ? addCovers(known, page) : page);
      }
      for (const [number, page] of all.pages)
        await this.#change(number * PAGE_BLOCKS, PAGE_BLOCKS, (covers) => addCovers(covers, page));
    });
  }

  /** Writes only what changes, so that the map stays sparse. */
  async #change(offset: number, count: number, change: (covers: Buffer) => unknown): Promise<void> {
    const before = Buffer.concat([await this.file.read(offset, count)], count);
    const after = Buffer.from(before);
    change(after);
    if (after.equals(before)) return;
    const differs = (byte: number, index: number): boolean => byte !== before[index];
    const from = after.findIndex(differs);
    await this.file.write(offset + from, [after.subarray(from, after.findLastIndex(differs) + 1)]);
  }
}

function addCovers(covers: Buffer, more: Buffer): Buffer {
  for (let at = more.indexOf(COVERED); at >= 0;) {
    const gap = more.indexOf(0, at);
    covers.fill(COVERED, at, gap < 0 ? more.length : gap);
    at = gap < 0 ? gap : more.indexOf(COVERED, gap);
  }
  return covers;
}
