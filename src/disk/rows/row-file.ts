import { hash } from 'node:crypto';
import { hasCode } from '../../runtime/errors.js';
import type { File } from '../../runtime/files.js';
import { allFinished } from '../../runtime/tasks.js';
import { checksumOf, correctOneBit, passes } from './checksum.js';
import {
  BLOCK_BYTES,
  blockIn,
  blocksOf,
  DIGEST_BYTES,
  type DigestReply,
  type Extent,
  extentsOf,
  type ReadReply,
  ROW_BYTES,
  type RowMap,
  SPOILED_BLOCK,
  ZERO_BLOCK,
} from './requests.js';
import { decodeHeader, encodeHeader, HEADER_BYTES } from './row-header.js';

export const ENTRY_BYTES = 4;
/** Also the length of a new file. */
export const TABLE_BYTES = (ROW_BYTES / BLOCK_BYTES) * ENTRY_BYTES;
/** The two places of which one holds the header, and the other the table's last page. */
const BEFORE_BLOCKS = TABLE_BYTES - HEADER_BYTES;
export const AFTER_BLOCKS = TABLE_BYTES + ROW_BYTES;
/** Allocated blocks that lie closer than this are read in one go. */
const GAP_BLOCKS = 8;
/** Bounds the search for flipped bits in one read, at about 0.1 ms each. */
const CORRECTED_BLOCKS = 64;

const digestOf = (block: Buffer): Buffer => hash('sha256', block, 'buffer').subarray(0, DIGEST_BYTES);
const ZERO_DIGEST = digestOf(ZERO_BLOCK);

export interface RowRead extends Pick<ReadReply, 'bad' | 'absent'> {
  data: Buffer;
  /** The blocks' checksums. */
  table: Buffer;
}

function allocatedIn(table: Buffer, first: number): Extent[] {
  const blocks: number[] = [];
  for (let at = 0; at < table.length; at += ENTRY_BYTES)
    if (table.readUInt32LE(at) !== 0) blocks.push(first + at / ENTRY_BYTES);
  return extentsOf(blocks);
}

/**
 * A row's file is sparse: a table of one checksum for each block, and then the blocks, in place. A block and its
 * checksum are written apart, so a crash may leave them mismatched.
 *
 * The header takes the place of the table's last page, so a cut inside the table removes it. That page lies after the
 * blocks, where only a row that is written to its end needs it. A file of format 1 has the two the other way round, and
 * no header until its first sync.
 */
export class RowFile {
  constructor(
    readonly file: File,
    private readonly title: string,
    private readonly headerAt = BEFORE_BLOCKS,
  ) {}

  /** The stamp is 0 without a header, and null if the header is another row's. */
  static async open(file: File, title: string): Promise<{ row: RowFile; stamp: number | null }> {
    for (const at of [BEFORE_BLOCKS, AFTER_BLOCKS]) {
      const header = decodeHeader(await file.read(at, HEADER_BYTES));
      if (header) return { row: new RowFile(file, title, at), stamp: header.title === title ? header.stamp : null };
    }
    return { row: new RowFile(file, title, AFTER_BLOCKS), stamp: 0 };
  }

  close(): Promise<void> {
    return this.file.close();
  }

  writeHeader(stamp: number): Promise<void> {
    return this.file.write(this.headerAt, [encodeHeader(this.title, stamp)]);
  }

  async write(block: number, data: Buffer): Promise<void> {
    const table = Buffer.allocUnsafe((data.length / BLOCK_BYTES) * ENTRY_BYTES);
    for (let index = 0; index * BLOCK_BYTES < data.length; index++)
      table.writeUInt32LE(checksumOf(blockIn(data, index)), index * ENTRY_BYTES);
    await this.#write(block, data, table);
  }

  spoil(block: number): Promise<void> {
    return this.#write(block, SPOILED_BLOCK, Buffer.alloc(ENTRY_BYTES, 0xff));
  }

  async punch(extent: Extent): Promise<void> {
    const { file } = this;
    const [block, count] = extent;
    const allocated = await this.written(extent);
    await file.punch(TABLE_BYTES + block * BLOCK_BYTES, count * BLOCK_BYTES).catch(async (error: unknown) => {
      if (!hasCode(error, 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS')) throw error;
      for (const [first, length] of allocated)
        await file.write(TABLE_BYTES + first * BLOCK_BYTES, [Buffer.alloc(length * BLOCK_BYTES)]);
    });
    const [first, last] = [allocated[0], allocated.at(-1)];
    if (first && last)
      await allFinished(this.#writeTable(first[0], Buffer.alloc((last[0] + last[1] - first[0]) * ENTRY_BYTES)));
  }

  /**
   * Blocks that are not allocated are read too, so that a lost page of the table shows. A bad block comes with a
   * flipped bit put right, since a resync that finds it bad everywhere takes it for a torn write, and gives it a new
   * checksum.
   */
  async read(extent: Extent): Promise<RowRead> {
    const [table, data] = await Promise.all([
      this.readTable(extent),
      this.#readPadded(TABLE_BYTES + extent[0] * BLOCK_BYTES, extent[1] * BLOCK_BYTES),
    ]);
    const bad: number[] = [];
    for (let index = 0; index < extent[1]; index++) {
      const [block, checksum] = [blockIn(data, index), table.readUInt32LE(index * ENTRY_BYTES)];
      if (!passes(block, checksum) && bad.push(extent[0] + index) <= CORRECTED_BLOCKS) correctOneBit(block, checksum);
    }
    return { data, bad, table };
  }

  readNow(block: number, checksum: number, into: Buffer): boolean {
    return this.file.readNow(TABLE_BYTES + block * BLOCK_BYTES, into) && passes(into, checksum);
  }

  /** The blocks that have a checksum. */
  async written(extent: Extent): Promise<Extent[]> {
    return allocatedIn(await this.readTable(extent), extent[0]);
  }

  async map(extent: Extent): Promise<RowMap> {
    return this.mapOf(extent, await this.readTable(extent));
  }

  /** Replicas are not compared by their CRCs: all blocks that end in a CRC of their own have the same one. */
  async digest(extent: Extent, deep: boolean): Promise<Omit<DigestReply, 'run'>> {
    const table = await this.readTable(extent);
    const { allocated, trimmed = [] } = await this.mapOf(extent, table);
    const zeroed = new Set(blocksOf(trimmed));
    const reads: Extent[] = [];
    for (const [block, count] of deep ? [extent] : allocated) {
      const last = reads.at(-1);
      if (last && block - (last[0] + last[1]) < GAP_BLOCKS) last[1] = block + count - last[0];
      else reads.push([block, count]);
    }
    const [blocks, bad, digests] = [[] as number[], [] as number[], [] as Buffer[]];
    for (const read of reads) {
      const data = await this.file.read(TABLE_BYTES + read[0] * BLOCK_BYTES, read[1] * BLOCK_BYTES);
      for (let index = 0; index < read[1]; index++) {
        const block = read[0] + index;
        const checksum = table.readUInt32LE((block - extent[0]) * ENTRY_BYTES);
        const isHole = checksum === 0 && !zeroed.has(block);
        if (isHole && (!deep || index * BLOCK_BYTES >= data.length)) continue;

        const found = blockIn(data, index);
        const bytes = found.length === BLOCK_BYTES ? found : Buffer.concat([found], BLOCK_BYTES);
        if (!passes(bytes, checksum)) bad.push(block);
        else if (!isHole) {
          blocks.push(block);
          digests.push(checksum === 0 ? ZERO_DIGEST : digestOf(bytes));
        }
      }
    }
    const sound = trimmed.length > 0 && { trimmed: extentsOf(blocks.filter((block) => zeroed.has(block))) };
    return { blocks, bad, data: [Buffer.concat(digests)], ...sound };
  }

  protected mapOf([first]: Extent, table: Buffer): Promise<RowMap> {
    return Promise.resolve({ allocated: allocatedIn(table, first) });
  }

  async #write(block: number, data: Buffer, table: Buffer): Promise<void> {
    await allFinished([this.file.write(TABLE_BYTES + block * BLOCK_BYTES, [data]), ...this.#writeTable(block, table)]);
  }

  /** Where the table's entries for an extent lie, in one piece or two. */
  #piecesOf([block, count]: Extent): [offset: number, length: number][] {
    const [start, end] = [block * ENTRY_BYTES, (block + count) * ENTRY_BYTES];
    if (end <= BEFORE_BLOCKS || this.headerAt === AFTER_BLOCKS) return [[start, end - start]];
    const split = Math.max(start, BEFORE_BLOCKS);
    return [
      [start, split - start],
      [AFTER_BLOCKS + split - BEFORE_BLOCKS, end - split],
    ];
  }

  #writeTable(block: number, table: Buffer): Promise<void>[] {
    return this.#piecesOf([block, table.length / ENTRY_BYTES]).map(([offset, length], index) =>
      this.file.write(offset, [index === 0 ? table.subarray(0, length) : table.subarray(-length)]),
    );
  }

  async readTable(extent: Extent): Promise<Buffer> {
    return Buffer.concat(
      await Promise.all(this.#piecesOf(extent).map(([offset, length]) => this.#readPadded(offset, length))),
    );
  }

  async #readPadded(offset: number, length: number): Promise<Buffer> {
    const bytes = await this.file.read(offset, length);
    return bytes.length === length ? bytes : Buffer.concat([bytes], length);
  }
}
