import { BLOCK_BYTES, extentsOf } from '../../disk/rows/requests.js';
import { Fault } from '../../runtime/fault.js';
import { layerOf, offsetOf, type Range, rowOf, type Span, wholeOf } from '../geometry.js';
import { ownerOf, type Tree } from '../layers/tree.js';
import type { VolumeMachine } from './machine.js';

/** The most lost blocks that are remembered. A verify names any beyond that. */
const MAX_BLOCKS = 16_384;

/** Bytes of a volume, or of the snapshot whose layer has them. Later snapshots and the volume may share those. */
export interface Place extends Range {
  snapshot?: string;
}

export const describeOffset = ({ offset, snapshot }: Omit<Place, 'length'>): string =>
  `offset ${offset}${snapshot === undefined ? '' : ` of snapshot ${snapshot}`}`;

export const describeRange = (place: Place): string => `the ${place.length} bytes at ${describeOffset(place)}`;

export const lostBlockFault = (place: Place): Fault =>
  new Fault(
    'CORRUPT',
    `no replica has a sound block at ${describeOffset(place)}; overwrite it${place.snapshot === undefined ? '' : ' in the volume, and delete the snapshots that have it'}`,
  );

/** Some blocks of a region's row, or else the whole region. */
export function placesIn(tree: Tree, region: number, blocks?: Iterable<number>): Place[] {
  const owner = ownerOf(tree, layerOf(region));
  const ranges = blocks
    ? extentsOf([...blocks].sort((left, right) => left - right)).map(([block, count]) => ({
        offset: offsetOf(rowOf(region), block),
        length: count * BLOCK_BYTES,
      }))
    : [wholeOf(region)];
  return owner ? ranges.map((range) => ({ ...range, snapshot: owner.name })) : ranges;
}

export const placeOf = (tree: Tree, region: number, block?: number): Place =>
  placesIn(tree, region, block === undefined ? undefined : [block])[0] ?? wholeOf(region);

/** The blocks of a volume that were found sound on no replica, until they are overwritten or the tablet restarts. */
export class LostBlocks {
  readonly #regions = new Map<number, Set<number>>();
  #count = 0;

  constructor(private readonly machine: VolumeMachine) {}

  get places(): Place[] {
    return [...this.#regions.keys()].sort((left, right) => left - right).flatMap((region) => this.in(region));
  }

  in(region: number): Place[] {
    const { regions, tree } = this.machine;
    return regions.has(region) ? placesIn(tree, region, this.#regions.get(region) ?? []) : [];
  }

  note(region: number, blocks: number[]): void {
    for (const block of blocks.slice(0, MAX_BLOCKS - this.#count)) {
      const lost = this.#regions.get(region) ?? new Set();
      this.#count += Number(!lost.has(block));
      this.#regions.set(region, lost.add(block));
    }
  }

  overwritten({ region, extent: [first, count] }: Span): void {
    const lost = this.#regions.get(region);
    if (!lost) return;
    for (const block of lost) if (block >= first && block < first + count) this.#count -= Number(lost.delete(block));
    if (lost.size === 0) this.#regions.delete(region);
  }
}
