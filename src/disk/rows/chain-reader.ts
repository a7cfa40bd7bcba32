import { required } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { allFinished } from '../../runtime/tasks.js';
import { type LayerPages, type Page, PAGE_BLOCKS, type Paged, takeFrom } from './layer-pages.js';
import { BLOCK_BYTES, blockIn, blocksOf, type ChainRequest, type Extent, extentsOf, LAYER_ROWS } from './requests.js';
import { rowName } from './row-names.js';
import type { Row, RowStore } from './row-store.js';

const MAX_CHAINS = 1024;

/** The blocks of a read that one layer of its chain may have. */
interface Part {
  index: number;
  row: Row;
  page: Page;
  blocks: number[];
}

/** Reads blocks through a chain of layers, from the first layer that has each. */
export class ChainReader {
  readonly #chains = new Map<string, Paged[]>();

  constructor(
    private readonly store: RowStore,
    private readonly pages: LayerPages,
  ) {}

  /** No extent crosses a page. Gives nothing if a file or a block is amiss. */
  async read(share: string, { actor, row, extents, chains, chainOf }: ChainRequest): Promise<Buffer[]> {
    if (this.pages.evict() || this.#chains.size >= MAX_CHAINS) this.#chains.clear();
    const found = chains.map((layers) => this.#rowsOf(share, actor.tablet, row % LAYER_ROWS, layers));
    try {
      const data = await allFinished(extents.map((extent, index) => this.#resolve(found[chainOf[index] ?? 0], extent)));
      return data.every((bytes) => bytes !== null) ? data : [];
    } catch (error) {
      if (isFault(error, 'MISSING', 'CORRUPT')) return [];
      throw error;
    }
  }

  #rowsOf(share: string, volume: number, place: number, layers: number[]): Paged[] | undefined {
    const key = `${share} ${volume} ${place} ${layers.join()}`;
    const known = this.#chains.get(key);
    // A row that is removed or made anew keeps a flaw.
    if (known?.every(({ row }) => row.flaw === null)) return known;
    const chain: Paged[] = [];
    for (const layer of layers) {
      const row = this.store.rows.get(rowName(share, volume, layer * LAYER_ROWS + place));
      if (row?.flaw !== null) return undefined;
      chain.push(this.pages.of(row));
    }
    this.#chains.set(key, chain);
    return chain;
  }

  async #resolve(chain: Paged[] | undefined, extent: Extent): Promise<Buffer | null> {
    if (!chain) return null;
    const [first, count] = extent;
    const number = Math.floor(first / PAGE_BLOCKS);
    const wanted = blocksOf([extent]);
    const parts: Part[] = [];
    for (let index = 0; index < chain.length - 1 && wanted.length > 0; index++) {
      const paged = required(chain[index], 'a layer');
      const page = paged.pages.get(number) ?? this.pages.load(paged, number);
      if (page.loading) await page.loading;
      const blocks = page.bits && takeFrom(wanted, page.bits);
      if (blocks) parts.push({ index, row: paged.row, page, blocks });
    }
    // One read of all, with the others' blocks laid over it, costs less than one for each gap between those.
    const lowest = required(chain.at(-1), 'a layer').row;
    const beneath = wanted.length > 0 ? await this.store.use(lowest, (file) => file.read(extent)) : null;
    if (beneath?.bad.length) return null;
    const data = beneath?.data ?? Buffer.allocUnsafe(count * BLOCK_BYTES);
    for (const { index, row, page, blocks } of parts) {
      const slow = blocks.filter((block) => {
        const checksum = page.checksums?.get(block);
        return !checksum || !this.store.readNow(row, block, checksum, blockIn(data, block - first));
      });
      if (slow.length === 0) continue;
      const runs = extentsOf(slow);
      const reads = await this.store.use(row, (file) => allFinished(runs.map((run) => file.read(run))));
      for (const [at, { data: bytes, bad, absent = [] }] of reads.entries()) {
        if (bad.length > 0) return null;
        bytes.copy(data, ((runs[at]?.[0] ?? 0) - first) * BLOCK_BYTES);
        for (const hole of absent) {
          const under = await this.#resolve(chain.slice(index + 1), hole);
          if (!under) return null;
          under.copy(data, (hole[0] - first) * BLOCK_BYTES);
        }
      }
    }
    return data;
  }
}
