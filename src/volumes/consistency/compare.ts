import {
  BLOCK_BYTES,
  blockIn,
  DIGEST_BYTES,
  type DigestReply,
  type Extent,
  extentsOf,
  layerOfRow,
  SPOILED_BLOCK,
  without,
  type WriteRequest,
  ZERO_BLOCK,
} from '../../disk/rows/requests.js';
import { CHUNK_BLOCKS, type Replica } from '../geometry.js';

/** Where a region is sparse, so many chunks are locked and compared at once. */
const SPARSE_CHUNKS = 8;
const HOLE = '';
const BAD = null;

/** What a replica holds of a block: a digest, a hole, or bytes that fail their checksum. */
type Content = string | typeof BAD;

export type Patch = Pick<WriteRequest, 'blocks' | 'data' | 'holes' | 'trims' | 'spoiled'>;

/** How to make some replicas alike in one span. */
export interface Differences {
  /** For each block in which they differ: the replica to take it from, or null to make it a hole. */
  sources: Map<number, Replica | null>;
  wrong: Map<Replica, number[]>;
  /** The blocks whose right content is not known. */
  undecided: number[];
  allocatedBlocks: number;
}

/** How many chunks to take next, given what the last step found. */
export const strideAfter = ({ allocatedBlocks }: Differences): number =>
  allocatedBlocks < CHUNK_BLOCKS ? SPARSE_CHUNKS : 1;

function contentsOf({
  blocks,
  data: [digests = Buffer.alloc(0)],
  bad,
}: Omit<DigestReply, 'run'>): Map<number, Content> {
  const contents = new Map<number, Content>(bad.map((block) => [block, BAD]));
  blocks.forEach((block, index) =>
    contents.set(block, digests.toString('latin1', index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)),
  );
  return contents;
}

/**
 * Works out which blocks to copy where. `trusted` are the replicas that may be right, best first. After a crash any
 * sound block is as good as another, and one that is sound nowhere is a torn write. Otherwise sound blocks differ only
 * by a fault, and the majority decides.
 *
 * A replica that has lost both a block and its checksum shows a sound hole. So data beats a hole on a tie. After a
 * crash, data on any of the `equals`, the replicas that are trusted as much as the best, always beats a hole.
 */
export function compare(
  digests: Map<Replica, Omit<DigestReply, 'run'>>,
  trusted: Replica[],
  afterCrash: boolean,
  equals: Replica[] = [],
): Differences {
  const held = new Map([...digests].map(([replica, reply]) => [replica, contentsOf(reply)]));
  const blocks = [...new Set([...held.values()].flatMap((contents) => [...contents.keys()]))].sort(
    (left, right) => left - right,
  );
  const differences: Differences = {
    sources: new Map(),
    wrong: new Map(),
    undecided: [],
    allocatedBlocks: blocks.length,
  };
  const replicas = [...held.keys()];
  for (const block of blocks) {
    const at = (replica: Replica): Content => {
      const content = held.get(replica)?.get(block);
      return content === undefined ? HOLE : content;
    };
    const sound = trusted.filter((replica) => at(replica) !== BAD);
    const votes = (replica: Replica): number => sound.filter((other) => at(other) === at(replica)).length;
    const withData = sound.filter((replica) => at(replica) !== HOLE);
    const best = afterCrash
      ? (withData.find((replica) => equals.includes(replica)) ?? sound[0] ?? trusted[0])
      : (sound.find((replica) => 2 * votes(replica) > sound.length) ??
        withData.find((replica) => votes(replica) === withData.length));
    if (!best) {
      differences.undecided.push(block);
      continue;
    }
    const wrong = replicas.filter((replica) => at(replica) === BAD || at(replica) !== at(best) || at(best) === BAD);
    if (wrong.length > 0) differences.sources.set(block, at(best) === HOLE ? null : best);
    for (const replica of wrong)
      (differences.wrong.get(replica) ?? differences.wrong.set(replica, []).get(replica))?.push(block);
  }
  return differences;
}

/**
 * The patch for one replica's `wrong` blocks. `fetched` has the right bytes of each block that is not a hole, or
 * `SPOILED_BLOCK` itself for a lost one.
 */
export function patchOf(wrong: number[], fetched: Map<number, Buffer>): Patch {
  const spoiled = wrong.filter((block) => fetched.get(block) === SPOILED_BLOCK);
  const extents = extentsOf(wrong.filter((block) => fetched.has(block) && fetched.get(block) !== SPOILED_BLOCK));
  const join = ([first, count]: [number, number]): Buffer =>
    Buffer.concat(Array.from({ length: count }, (_, index) => fetched.get(first + index) ?? Buffer.alloc(BLOCK_BYTES)));
  return {
    blocks: extents.map(([first]) => first),
    data: extents.map(join),
    holes: extentsOf(wrong.filter((block) => !fetched.has(block))),
    spoiled,
  };
}

/** Punches what a replica's checksum table calls holes, since a crash in mid-write may have left bytes there. */
export function clearingOf({ blocks, bad }: Pick<DigestReply, 'blocks' | 'bad'>, extent: Extent): Patch {
  const taken = extentsOf([...blocks, ...bad].sort((left, right) => left - right));
  return { blocks: [], data: [], holes: without(extent, taken) };
}

/** A patch as a row takes it. The base has no trims, and the layers above it store blocks of zeros as trims. */
export function fitted(patch: Patch, row: number): Patch {
  const { blocks, data, holes, trims = [], spoiled = [] } = patch;
  if (layerOfRow(row) === 0) return patch.trims ? { blocks, data, holes: [...holes, ...trims], spoiled } : patch;
  const layered = { blocks: [] as number[], data: [] as Buffer[], holes, trims: [...trims], spoiled };
  for (const [index, bytes] of data.entries()) {
    const [first, count, zeros] = [blocks[index] ?? 0, bytes.length / BLOCK_BYTES, [] as number[]];
    for (let at = 0; at < count; at++)
      if (bytes.readInt32LE(at * BLOCK_BYTES) === 0 && blockIn(bytes, at).equals(ZERO_BLOCK)) zeros.push(first + at);
    layered.trims.push(...extentsOf(zeros));
    for (const [block, length] of without([first, count], extentsOf(zeros))) {
      layered.blocks.push(block);
      layered.data.push(bytes.subarray((block - first) * BLOCK_BYTES, (block - first + length) * BLOCK_BYTES));
    }
  }
  return layered;
}
