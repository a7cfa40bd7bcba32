import { BLOCK_BYTES, blocksOf, type Extent, extentsOf, type RowMap } from '../../disk/rows/requests.js';
import { mapLimited } from '../../runtime/tasks.js';
import type { RequestWaits } from '../attempts.js';
import { digesting, mapping } from '../consistency/patcher.js';
import type { Resync } from '../consistency/resync.js';
import {
  chunkSpan,
  inLayer,
  layerOf,
  offsetOf,
  type Range,
  REGION_BYTES,
  rowOf,
  type Span,
  spanOf,
} from '../geometry.js';
import type { Version } from '../layers/chains.js';
import type { Mirror } from './mirror.js';
import type { VolumeReader } from './reader.js';

const LAYERS_AT_ONCE = 8;
const EMPTY_REGIONS_AT_ONCE = 1024;

/** Which blocks hold data in a version, or with `since`, which may differ from that other snapshot's. */
export interface MapQuery {
  snapshot?: Version;
  since?: string | undefined;
}

/** Answers from the replicas' tables of checksums. A lost page of those is never taken for holes. */
export class BlockMaps {
  constructor(
    private readonly mirror: Mirror,
    private readonly resync: Resync,
    private readonly reader: VolumeReader,
  ) {}

  /** Covers one region of the range, or all that follow it while none has been written. */
  async map(query: MapQuery & Range, waits: RequestWaits): Promise<{ end: number; ranges: Range[] }> {
    const { offset, length } = query;
    const layers = this.#layersOf(query);
    const endOf = (last: number): number => Math.min(offset + length, (last + 1) * REGION_BYTES);
    const isEmpty = (region: number): boolean => this.#regionsOf(layers, region).length === 0;
    let region = Math.floor(offset / REGION_BYTES);
    const span = spanOf(offset, endOf(region) - offset);
    if (isEmpty(region)) {
      const last = region + EMPTY_REGIONS_AT_ONCE;
      while (region < last && endOf(region) < offset + length && isEmpty(region + 1)) region++;
      return { end: endOf(region), ranges: [] };
    }
    const ranges = (await this.#blocksIn(query, span, waits)).map(([block, count]) => ({
      offset: offsetOf(rowOf(region), block),
      length: count * BLOCK_BYTES,
    }));
    return { end: endOf(region), ranges };
  }

  /** What one holder says that it has of one layer's region. */
  async estimate(region: number, waits: RequestWaits): Promise<Extent[]> {
    const span = chunkSpan(region);
    await this.resync.settle(span, waits);
    return (await this.mirror.lock.hold([span], 'shared', () => this.reader.ask(span, waits, mapping(span)))).allocated;
  }

  /** The layers that a query is about, the top first. Two snapshots differ only in the layers that they do not share. */
  #layersOf({ snapshot, since }: MapQuery): number[] {
    const { chains } = this.mirror;
    const [own, other] = [new Set(chains.pathOf(snapshot)), new Set(since === undefined ? [] : chains.pathOf(since))];
    return [...own, ...other].filter((layer) => own.has(layer) !== other.has(layer));
  }

  #regionsOf(layers: number[], region: number): number[] {
    return layers.map((layer) => inLayer(layer, region)).filter((one) => this.mirror.machine.regions.has(one));
  }

  async #blocksIn(query: MapQuery, span: Span, waits: RequestWaits): Promise<Extent[]> {
    const { extent } = span;
    const regions = (): number[] => this.#regionsOf(this.#layersOf(query), span.region);
    for (const region of regions()) await this.resync.settle({ region, extent }, waits);
    const maps = await this.mirror.lock.hold([span], 'shared', () =>
      mapLimited(regions(), LAYERS_AT_ONCE, (region) => this.#exact({ region, extent }, waits)),
    );
    const flags = new Uint8Array(extent[1]);
    const paint = (extents: Extent[], flag: number): void =>
      extents.forEach(([block, count]) => flags.fill(flag, block - extent[0], block - extent[0] + count));
    for (const { allocated, trimmed = [] } of maps.reverse()) {
      paint(allocated, 1);
      if (query.since === undefined) paint(trimmed, 0);
    }
    return extentsOf([...flags.keys()].filter((index) => flags[index]).map((index) => extent[0] + index));
  }

  async #exact(span: Span, waits: RequestWaits): Promise<RowMap> {
    const { mirror, reader } = this;
    const row = mirror.geometry.row(rowOf(span.region));
    const { from, ...map } = await reader.ask(span, waits, async (replica, stamp) => ({
      ...(await mapping(span)(replica, stamp)),
      from: replica.key,
    }));
    const secondSource = reader
      .readOrder(row, span.region)
      .find((replica) => replica.key !== from && mirror.isThere(replica));
    const confirmed = secondSource && (await mirror.direct(secondSource, row.row, mapping(span)).catch(() => null));
    const textOf = ({ allocated, trimmed = [] }: RowMap): string => `${String(allocated)} ${String(trimmed)}`;
    if (confirmed && textOf(confirmed) === textOf(map)) return map;
    // A sealed layer's covers show a lost page, so its holes need not be read.
    const isCovered = layerOf(span.region) > 0 && !secondSource && !mirror.machine.regions.get(span.region)?.open;
    const { blocks, bad, trimmed = [] } = await reader.ask(span, waits, digesting(span, !isCovered));
    // Of two sources that differ, either may be the one that has lost something.
    const all = new Set([...blocks, ...bad, ...blocksOf(confirmed?.allocated ?? [])]);
    return { allocated: extentsOf([...all].sort((left, right) => left - right)), trimmed: confirmed ? [] : trimmed };
  }
}
