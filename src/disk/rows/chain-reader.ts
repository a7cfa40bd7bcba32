import { isFault } from '../../runtime/fault.js';
import { allFinished } from '../../runtime/tasks.js';
import { BLOCK_BYTES, type ChainRequest, type Extent, LAYER_ROWS, without } from './requests.js';
import { rowName } from './row-names.js';
import type { Row, RowStore } from './row-store.js';

/** The blocks that one page of checksums is about. */
const PAGE_BLOCKS = 1024;
/** Each takes up to 300 bytes, and stands for 4 MiB of one layer. */
const MAX_PAGES = 131_072;
const MAX_CHAINS = 1024;

/** One bit for each block that a layer may have. It is null if there is none. */
interface Page {
  bits: number[] | null;
  loading: Promise<void> | null;
}

/** A layer's row, with its pages by number. */
interface Link {
  row: Row;
  pages: Map<number, Page>;
}

function mark(page: Page, number: number, [first, count]: Extent): void {
  const bits = (page.bits ??= Array<number>(PAGE_BLOCKS / 16).fill(0));
  const end = Math.min(PAGE_BLOCKS, first + count - number * PAGE_BLOCKS);
  for (let at = Math.max(0, first - number * PAGE_BLOCKS); at < end; at++)
    bits[at >> 4] = (bits[at >> 4] ?? 0) | (1 << (at & 15));
}

/** Puts the blocks of `wanted` that the page may have on `hits`, and returns the others. */
function split(wanted: Extent[], bits: number[], hits: Extent[]): Extent[] {
  const misses: Extent[] = [];
  for (const [first, count] of wanted) {
    for (let block = first; block < first + count; block++) {
      const list = (bits[(block % PAGE_BLOCKS) >> 4] ?? 0) & (1 << (block & 15)) ? hits : misses;
      const last = list.at(-1);
      if (last && last[0] + last[1] === block) last[1] += 1;
      else list.push([block, 1]);
    }
  }
  return misses;
}

/**
 * Reads blocks through a chain of layers. It remembers which blocks each layer may have, so that a read touches only
 * the files that count, however long the chain is. A bit that is set in vain costs one more read, so bits are never
 * cleared, and a page that is loaded during a write gets both.
 */
export class ChainReader {
  /** The rows whose pages were loaded first come first. */
  readonly #pages = new Map<Row, Map<number, Page>>();
  readonly #chains = new Map<string, Link[]>();
  #count = 0;

  constructor(private readonly store: RowStore) {}

  /** For each change of a row above the base, once it has ended. */
  changed(row: Row, extents: Extent[]): void {
    const pages = this.#pages.get(row);
    if (!pages) return;
    for (const extent of extents) {
      for (let number = Math.floor(extent[0] / PAGE_BLOCKS); number * PAGE_BLOCKS < extent[0] + extent[1]; number++) {
        const page = pages.get(number);
        if (page) mark(page, number, extent);
      }
    }
  }

  /** No extent crosses a page. Gives nothing if a file or a block is amiss. */
  async read(share: string, { actor, row, extents, chains, chainOf }: ChainRequest): Promise<Buffer[]> {
    if (this.#count > MAX_PAGES) this.#evict();
    const linked = chains.map((layers) => this.#linksOf(share, actor.tablet, row % LAYER_ROWS, layers));
    try {
      const data = await allFinished(
        extents.map((extent, index) => this.#resolve(linked[chainOf[index] ?? 0], extent)),
      );
      return data.every((bytes) => bytes !== null) ? data : [];
    } catch (error) {
      if (isFault(error, 'MISSING', 'CORRUPT')) return [];
      throw error;
    }
  }

  #linksOf(share: string, volume: number, place: number, layers: number[]): Link[] | undefined {
    const key = `${share} ${volume} ${place} ${layers.join()}`;
    const known = this.#chains.get(key);
    // A row that is removed or made anew keeps a flaw.
    if (known?.every(({ row }) => row.flaw === null)) return known;
    const links: Link[] = [];
    for (const layer of layers) {
      const row = this.store.rows.get(rowName(share, volume, layer * LAYER_ROWS + place));
      if (row?.flaw !== null) return undefined;
      const pages = this.#pages.get(row) ?? new Map<number, Page>();
      if (!this.#pages.has(row)) this.#count += 1;
      this.#pages.set(row, pages);
      links.push({ row, pages });
    }
    if (this.#chains.size >= MAX_CHAINS) this.#chains.clear();
    this.#chains.set(key, links);
    return links;
  }

  async #resolve(links: Link[] | undefined, extent: Extent): Promise<Buffer | null> {
    const lowest = links?.at(-1);
    if (!links || !lowest) return null;
    const number = Math.floor(extent[0] / PAGE_BLOCKS);
    const found: [block: number, data: Buffer][] = [];
    let wanted = [extent];
    for (const link of links) {
      if (link === lowest || wanted.length === 0) break;
      const page = link.pages.get(number) ?? this.#load(link, number);
      if (page.loading) await page.loading;
      if (!page.bits) continue;
      const hits: Extent[] = [];
      wanted = split(wanted, page.bits, hits);
      if (hits.length === 0) continue;
      const reads = await this.store.use(link.row, (file) => allFinished(hits.map((hit) => file.read(hit))));
      for (const [index, { data, bad, absent = [] }] of reads.entries()) {
        if (bad.length > 0) return null;
        const [first = 0, count = 0] = hits[index] ?? [];
        for (const [block, length] of without([first, count], absent))
          found.push([block, data.subarray((block - first) * BLOCK_BYTES, (block - first + length) * BLOCK_BYTES)]);
        wanted.push(...absent);
      }
    }
    if (wanted.length === 0 && found.length === 1 && found[0]) return found[0][1];
    return this.#onLowest(lowest.row, extent, wanted, found);
  }

  /** Reads what is still `wanted` from the lowest layer, in one go, and lays what was `found` over it. */
  async #onLowest(row: Row, extent: Extent, wanted: Extent[], found: [number, Buffer][]): Promise<Buffer | null> {
    const [first, count] = extent;
    const { data, bad } =
      wanted.length > 0
        ? await this.store.use(row, (file) => file.read(extent))
        : { data: Buffer.allocUnsafe(count * BLOCK_BYTES), bad: [] };
    if (bad.length > 0) return null;
    for (const [block, bytes] of found) bytes.copy(data, (block - first) * BLOCK_BYTES);
    return data;
  }

  #load({ row, pages }: Link, number: number): Page {
    const page: Page = { bits: null, loading: null };
    page.loading = this.store
      .use(row, (file) => file.map([number * PAGE_BLOCKS, PAGE_BLOCKS]))
      .then(
        ({ allocated }) => {
          for (const extent of allocated) mark(page, number, extent);
          page.loading = null;
        },
        (error: unknown) => {
          pages.delete(number);
          if (this.#pages.get(row) === pages) this.#count -= 1;
          throw error;
        },
      );
    pages.set(number, page);
    if (this.#pages.get(row) === pages) this.#count += 1;
    return page;
  }

  #evict(): void {
    this.#chains.clear();
    for (const [row, pages] of this.#pages) {
      if (this.#count <= (3 * MAX_PAGES) / 4) return;
      this.#count -= 1 + pages.size;
      this.#pages.delete(row);
    }
  }
}
