import { BLOCK_BYTES, extentsOf } from '../../disk/rows/requests.js';
import { Fault } from '../../runtime/fault.js';
import type { Range } from '../geometry.js';

/** The most lost blocks that are remembered. A verify names any beyond that. */
const MAX_BLOCKS = 16_384;

export const describeRange = ({ offset, length }: Range): string => `the ${length} bytes at offset ${offset}`;

export const lostBlockFault = (offset: number): Fault =>
  new Fault('CORRUPT', `no replica has a sound block at offset ${offset}; overwrite it`);

/** Joins the offsets of blocks into ranges. */
export function rangesOf(offsets: Iterable<number>): Range[] {
  const blocks = [...offsets].map((offset) => offset / BLOCK_BYTES).sort((left, right) => left - right);
  return extentsOf(blocks).map(([block, count]) => ({ offset: block * BLOCK_BYTES, length: count * BLOCK_BYTES }));
}

/** The blocks of a volume that were found sound on no replica, until they are overwritten or the tablet restarts. */
export class LostBlocks {
  readonly #offsets = new Set<number>();

  get ranges(): Range[] {
    return rangesOf(this.#offsets);
  }

  note(offsets: number[]): void {
    for (const offset of offsets) if (this.#offsets.size < MAX_BLOCKS) this.#offsets.add(offset);
  }

  overwritten({ offset, length }: Range): void {
    for (const lost of this.#offsets) if (lost >= offset && lost < offset + length) this.#offsets.delete(lost);
  }
}
