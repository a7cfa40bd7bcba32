import { GiB, KiB } from '../../runtime/units.js';

/** Part of the disk format. */
export const BLOCK_BYTES = 4 * KiB;
export const ROW_BYTES = GiB;
export const DIGEST_BYTES = 12;
/** A row's number is its place in the volume, plus this many for each step of its layer's id. Layer 0 is the base. */
export const LAYER_ROWS = 2 ** 16;
export const layerOfRow = (row: number): number => Math.floor(row / LAYER_ROWS);
export const ZERO_BLOCK = Buffer.alloc(BLOCK_BYTES);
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
  /** Above the base, the layers beneath show through a hole. */
  holes: Extent[];
  /** Only above the base: blocks that read as zeros and take no space. No block of `data` is all zeros there. */
  trims?: Extent[];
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
  /** Only above the base: the holes. A bad one is a first write of which only the checksum has landed. */
  absent?: Extent[];
}

export interface ChainRequest extends RowRequestTag {
  extents: Extent[];
  /** Lists of layers, each with the top first, and for each extent the index of its list. */
  chains: number[][];
  chainOf: number[];
}

/** The blocks that a file has, and those among them that are trimmed. */
export interface RowMap {
  allocated: Extent[];
  trimmed?: Extent[];
}

/** A copy of a volume's layers, which the disks keep for a salvage. They remove the files of any earlier, other layer. */
export interface LayerNote {
  version: number;
  layers: { id: number }[];
  /** The id that the next layer gets. */
  next: number;
}

export interface SurveyReply extends Reply {
  files: [row: number, allocatedBytes: number][];
  note: LayerNote | null;
}

export interface DigestReply extends Reply, Pick<RowMap, 'trimmed'> {
  /** The allocated or trimmed blocks that pass their checksum. */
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
  mapRow(request: RowRequestTag & { extent: Extent } & Extra): Promise<Reply & RowMap>;

  // These need format level 2.
  /** Reads through layers. It gives no data if any file or block is amiss: `readRow` then tells which. */
  readChain(request: ChainRequest & Extra): Promise<Reply & { data: Buffer[] }>;
  /** Covers the allocated blocks of an extent above the base. They must be flushed, and take no write meanwhile. */
  coverRow(request: RowRequestTag & { extent: Extent } & Extra): Promise<Reply>;
  /** Lists the volume's files, after acting on a `note`. */
  surveyRows(request: RowRequestTag & { note: LayerNote | null } & Extra): Promise<SurveyReply>;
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

export function blocksOf(extents: Extent[]): number[] {
  const blocks: number[] = [];
  for (const [first, count] of extents) for (let block = first; block < first + count; block++) blocks.push(block);
  return blocks;
}

export const blockIn = (data: Buffer, index: number): Buffer =>
  data.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES);

/** What is left of an extent around some rising extents within it. */
export function without([first, count]: Extent, taken: Extent[]): Extent[] {
  const left: Extent[] = [];
  let from = first;
  for (const [block, length] of [...taken, [first + count, 0] as Extent]) {
    if (block > from) left.push([from, block - from]);
    from = block + length;
  }
  return left;
}
