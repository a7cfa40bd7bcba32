import { blocksOf, type Extent } from './requests.js';
import { ENTRY_BYTES } from './row-file.js';
import type { Row, RowStore } from './row-store.js';

/** The blocks that one page of checksums is about. */
export const PAGE_BLOCKS = 1024;
const WORD_BLOCKS = 16;
/** A page with at most so many blocks keeps their checksums too. */
const SPARSE_BLOCKS = 128;
/** About what a page, and one of its checksums, takes of the heap. */
const [PAGE_BYTES, BITS_BYTES, CHECKSUM_BYTES] = [100, 550, 40];
const MAX_BYTES = 32 * 2 ** 20;

/** What one layer may have of 4 MiB. */
export interface Page {
  /** One bit for each block. Null if there is none. */
  bits: number[] | null;
  /** Of blocks that have not changed since the page was loaded. */
  checksums: Map<number, number> | null;
  loading: Promise<void> | null;
}

/** A row above the base, with its pages by number. */
export interface Paged {
  row: Row;
  pages: Map<number, Page>;
  heapBytes: number;
}

/** Moves the blocks whose bits are set out of `wanted`. Null if there is none. */
export function takeFrom(wanted: number[], bits: number[]): number[] | null {
  let taken: number[] | null = null;
  let left = 0;
  for (const block of wanted) {
    const word = bits[Math.floor((block % PAGE_BLOCKS) / WORD_BLOCKS)] ?? 0;
    if (word & (1 << (block % WORD_BLOCKS))) (taken ??= []).push(block);
    else wanted[left++] = block;
  }
  if (taken) wanted.length = left;
  return taken;
}

function mark(page: Page, number: number, [first, count]: Extent): void {
  const bits = (page.bits ??= Array<number>(PAGE_BLOCKS / WORD_BLOCKS).fill(0));
  const start = number * PAGE_BLOCKS;
  for (let block = Math.max(first, start); block < Math.min(first + count, start + PAGE_BLOCKS); block++) {
    const word = Math.floor((block - start) / WORD_BLOCKS);
    bits[word] = (bits[word] ?? 0) | (1 << (block % WORD_BLOCKS));
    page.checksums?.delete(block);
  }
}

/**
 * Remembers which blocks each layer may have, so that a read touches only the files that count, however long its chain
 * is. A bit that is set in vain costs one more read, so bits are never cleared, and a page that is loaded during a write
 * gets both. A checksum is only a hint: a block that does not have it is read in the ordinary way.
 */
export class LayerPages {
  /** The rows that were asked for first come first. */
  readonly #rows = new Map<Row, Paged>();
  #heapBytes = 0;

  constructor(private readonly store: RowStore) {}

  of(row: Row): Paged {
    const known = this.#rows.get(row);
    if (known) return known;
    const paged = { row, pages: new Map<number, Page>(), heapBytes: 0 };
    this.#rows.set(row, paged);
    this.#count(paged, PAGE_BYTES);
    return paged;
  }

  /** For each change of a row above the base, once it has ended. */
  changed(row: Row, extents: Extent[]): void {
    const { pages } = this.#rows.get(row) ?? {};
    for (const extent of pages ? extents : []) {
      for (let number = Math.floor(extent[0] / PAGE_BLOCKS); number * PAGE_BLOCKS < extent[0] + extent[1]; number++) {
        const page = pages?.get(number);
        if (page) mark(page, number, extent);
      }
    }
  }

  load(paged: Paged, number: number): Page {
    const page: Page = { bits: null, checksums: null, loading: null };
    const extent: Extent = [number * PAGE_BLOCKS, PAGE_BLOCKS];
    page.loading = this.store
      .use(paged.row, (file) => Promise.all([file.map(extent), file.readTable(extent)]))
      .then(
        ([{ allocated }, table]) => {
          for (const present of allocated) mark(page, number, present);
          const blocks = blocksOf(allocated);
          const checksumOf = (block: number): [number, number] => [
            block,
            table.readUInt32LE((block - extent[0]) * ENTRY_BYTES),
          ];
          if (blocks.length > 0 && blocks.length <= SPARSE_BLOCKS)
            page.checksums = new Map(blocks.map(checksumOf).filter(([, checksum]) => checksum !== 0));
          page.loading = null;
          this.#count(paged, PAGE_BYTES + (page.bits ? BITS_BYTES : 0) + CHECKSUM_BYTES * (page.checksums?.size ?? 0));
        },
        (error: unknown) => {
          paged.pages.delete(number);
          throw error;
        },
      );
    paged.pages.set(number, page);
    return page;
  }

  /** Returns whether it has forgotten rows. What `of` has given for those no longer follows their changes. */
  evict(): boolean {
    if (this.#heapBytes <= MAX_BYTES) return false;
    for (const [row, { heapBytes }] of this.#rows) {
      if (this.#heapBytes <= (3 * MAX_BYTES) / 4) break;
      this.#heapBytes -= heapBytes;
      this.#rows.delete(row);
    }
    return true;
  }

  #count(paged: Paged, sizeBytes: number): void {
    paged.heapBytes += sizeBytes;
    if (this.#rows.get(paged.row) === paged) this.#heapBytes += sizeBytes;
  }
}
