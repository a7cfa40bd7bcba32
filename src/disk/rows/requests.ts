import { GiB, KiB } from '../../runtime/units.js';

/** Part of the disk format. */
export const BLOCK_BYTES = 4 * KiB;
export const ROW_BYTES = GiB;
export const DIGEST_BYTES = 12;
/** What a spoiled block holds, so that a resync does not take it for a torn write. */
export const SPOILED_BLOCK = Buffer.alloc(BLOCK_BYTES, 'pilebridge: this block was lost\n');

/** What every request to a replica carries. */
export interface RowRequestTag {
  /** The tablet's id is also the volume's. */
  actor: { tablet: number; generation: number };
  row: number;
  /** With the generation, the data generation tag: it rises with every request that the tablet sends. */
  dagtag: number;
  /** The tablet has given up on its requests below this tag, so they must not land any more. */
  floor: number;
}

/** Blocks are counted from the start of the row. */
export type Extent = [block: number, count: number];

/** `run` differs from one start of the node to the next. Writes that an earlier run did not flush may be lost. */
export interface Reply {
  run: string;
}

export interface WriteRequest extends RowRequestTag {
  /** One for each of `data`. */
  blocks: number[];
  data: Buffer[];
  holes: Extent[];
  /** Blocks whose data is lost. They fail their checksum from now on, until they are overwritten or trimmed. */
  spoiled?: number[];
  sync: boolean;
  /** The write may use the disk's reserve. Otherwise one that would need the reserve fails with NO_SPACE. */
  essential: boolean;
}

export interface ReadReply extends Reply {
  /** One for each extent, whether or not it passes its checksums. */
  data: Buffer[];
  bad: number[];
}

export interface DigestReply extends Reply {
  /** The allocated blocks that pass their checksum. */
  blocks: number[];
  /** Their digests, joined. */
  data: Buffer[];
  bad: number[];
}

/**
 * What a disk does for the replicas of volumes. Only `createRow` makes a row's file, so a lost one is never read as
 * zeros.
 */
export interface VolumeOperations<Extra = unknown> {
  createRow(request: RowRequestTag & { emptied: boolean } & Extra): Promise<Reply>;
  writeRow(request: WriteRequest & Extra): Promise<Reply>;
  flushRow(request: RowRequestTag & Extra): Promise<Reply>;
  readRow(request: RowRequestTag & { extents: Extent[] } & Extra): Promise<ReadReply>;
  /** `deep` also looks at the blocks that are not allocated. */
  digestRow(request: RowRequestTag & { extent: Extent; deep: boolean } & Extra): Promise<DigestReply>;
  mapRow(request: RowRequestTag & { extent: Extent } & Extra): Promise<Reply & { allocated: Extent[] }>;
}

/** Joins rising block numbers into extents. */
export function extentsOf(blocks: Iterable<number>): Extent[] {
  const extents: Extent[] = [];
  for (const block of blocks) {
    const last = extents.at(-1);
    if (last && last[0] + last[1] === block) last[1] += 1;
    else extents.push([block, 1]);
  }
  return extents;
}
