import { hash } from 'node:crypto';
import { crc32 } from '@node-rs/crc32';
import { hasCode } from '../../runtime/errors.js';
import type { File } from '../../runtime/files.js';
import { allFinished } from '../../runtime/tasks.js';
import {
  BLOCK_BYTES,
  DIGEST_BYTES,
  type DigestReply,
  type Extent,
  extentsOf,
  ROW_BYTES,
  SPOILED_BLOCK,
} from './requests.js';

// A row's file is sparse: a table of one checksum for each block, and then the blocks, in place. The checksum 0 says
// that a block is not allocated. A block and its checksum are written apart, so a crash may leave them mismatched.

const ENTRY_BYTES = 4;
const TABLE_BYTES = (ROW_BYTES / BLOCK_BYTES) * ENTRY_BYTES;
const ZERO_BLOCK = Buffer.alloc(BLOCK_BYTES);
/** Allocated blocks that lie closer than this are read in one go. */
const GAP_BLOCKS = 8;

const checksumOf = (block: Buffer): number => crc32(block) || 1;
const blockIn = (data: Buffer, index: number): Buffer => data.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES);
const passes = (block: Buffer, checksum: number): boolean =>
  checksum === 0 ? block.equals(ZERO_BLOCK) : checksumOf(block) === checksum;

async function readPadded(file: File, offset: number, length: number): Promise<Buffer> {
  const bytes = await file.read(offset, length);
  return bytes.length === length ? bytes : Buffer.concat([bytes], length);
}

const readTable = (file: File, [block, count]: Extent): Promise<Buffer> =>
  readPadded(file, block * ENTRY_BYTES, count * ENTRY_BYTES);

function allocatedIn(table: Buffer, first: number): Extent[] {
  const blocks: number[] = [];
  for (let at = 0; at < table.length; at += ENTRY_BYTES)
    if (table.readUInt32LE(at) !== 0) blocks.push(first + at / ENTRY_BYTES);
  return extentsOf(blocks);
}

export async function writeBlocks(file: File, block: number, data: Buffer): Promise<void> {
  const table = Buffer.allocUnsafe((data.length / BLOCK_BYTES) * ENTRY_BYTES);
  for (let index = 0; index * BLOCK_BYTES < data.length; index++)
    table.writeUInt32LE(checksumOf(blockIn(data, index)), index * ENTRY_BYTES);
  await allFinished([file.write(TABLE_BYTES + block * BLOCK_BYTES, [data]), file.write(block * ENTRY_BYTES, [table])]);
}

export async function spoilBlock(file: File, block: number): Promise<void> {
  await file.write(block * ENTRY_BYTES, [Buffer.alloc(ENTRY_BYTES, 0xff)]);
  await file.write(TABLE_BYTES + block * BLOCK_BYTES, [SPOILED_BLOCK]);
}

export async function punchBlocks(file: File, extent: Extent): Promise<void> {
  const [block, count] = extent;
  const allocated = await mapBlocks(file, extent);
  await file.punch(TABLE_BYTES + block * BLOCK_BYTES, count * BLOCK_BYTES).catch(async (error: unknown) => {
    if (!hasCode(error, 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS')) throw error;
    for (const [first, length] of allocated)
      await file.write(TABLE_BYTES + first * BLOCK_BYTES, [Buffer.alloc(length * BLOCK_BYTES)]);
  });
  if (allocated.length > 0) await file.write(block * ENTRY_BYTES, [Buffer.alloc(count * ENTRY_BYTES)]);
}

/** Blocks that are not allocated are read too, so that a lost page of the table shows. */
export async function readBlocks(file: File, extent: Extent): Promise<{ data: Buffer; bad: number[] }> {
  const [table, data] = await Promise.all([
    readTable(file, extent),
    readPadded(file, TABLE_BYTES + extent[0] * BLOCK_BYTES, extent[1] * BLOCK_BYTES),
  ]);
  const bad: number[] = [];
  for (let index = 0; index < extent[1]; index++)
    if (!passes(blockIn(data, index), table.readUInt32LE(index * ENTRY_BYTES))) bad.push(extent[0] + index);
  return { data, bad };
}

export async function mapBlocks(file: File, extent: Extent): Promise<Extent[]> {
  return allocatedIn(await readTable(file, extent), extent[0]);
}

/** Replicas are not compared by their CRCs: all blocks that end in a CRC of their own have the same one. */
export async function digestBlocks(file: File, extent: Extent, deep: boolean): Promise<Omit<DigestReply, 'run'>> {
  const table = await readTable(file, extent);
  const reads: Extent[] = [];
  for (const [block, count] of deep ? [extent] : allocatedIn(table, extent[0])) {
    const last = reads.at(-1);
    if (last && block - (last[0] + last[1]) < GAP_BLOCKS) last[1] = block + count - last[0];
    else reads.push([block, count]);
  }
  const [blocks, bad, digests] = [[] as number[], [] as number[], [] as Buffer[]];
  for (const read of reads) {
    const data = await file.read(TABLE_BYTES + read[0] * BLOCK_BYTES, read[1] * BLOCK_BYTES);
    for (let index = 0; index < read[1]; index++) {
      const block = read[0] + index;
      const checksum = table.readUInt32LE((block - extent[0]) * ENTRY_BYTES);
      if (checksum === 0 && (!deep || index * BLOCK_BYTES >= data.length)) continue;

      const found = blockIn(data, index);
      const bytes = found.length === BLOCK_BYTES ? found : Buffer.concat([found], BLOCK_BYTES);
      if (!passes(bytes, checksum)) bad.push(block);
      else if (checksum !== 0) {
        blocks.push(block);
        digests.push(hash('sha256', bytes, 'buffer').subarray(0, DIGEST_BYTES));
      }
    }
  }
  return { blocks, bad, data: [Buffer.concat(digests)] };
}
