import type { File } from '../../runtime/files.js';
import { allFinished } from '../../runtime/tasks.js';
import { BLOCK_BYTES, blockIn, type Extent, extentsOf, ROW_BYTES, type RowMap, ZERO_BLOCK } from './requests.js';
import { ENTRY_BYTES, RowFile, type RowRead } from './row-file.js';

/** One byte for each block, so that two requests never share one. */
export const COVER_BYTES = ROW_BYTES / BLOCK_BYTES;
const COVERED = 0xff;

/** One flipped bit changes no block's cover. */
const isCovered = (byte = 0): boolean => (byte & (byte - 1)) !== 0;

/** The part of a layer's file that is laid out as any row's. */
export function behindCovers(whole: File): File {
  return {
    ...whole,
    read: (offset, length) => whole.read(COVER_BYTES + offset, length),
    write: (offset, parts) => whole.write(COVER_BYTES + offset, parts),
    punch: (offset, length) => whole.punch(COVER_BYTES + offset, length),
    truncate: (length) => whole.truncate(COVER_BYTES + length),
    length: () => Math.max(0, whole.length() - COVER_BYTES),
  };
}

/**
 * The file of a row above the base: a row's file with a map of *covers* in front. The layers beneath show through a
 * block that has neither a checksum nor a cover. A cover without a checksum is a trim. Flushed blocks get a cover too,
 * so that a lost page of checksums fails them instead of showing older data.
 *
 * A block's data becomes zeros only after its cover is durably what it is meant to be, and zeros are never stored as
 * data. So after a crash, the cover alone says whether a block of zeros that fails its checksum is a hole or a trim.
 */
export class LayerFile extends RowFile {
  constructor(
    private readonly whole: File,
    title: string,
  ) {
    super(behindCovers(whole), title);
  }

  override async read(extent: Extent): Promise<RowRead> {
    const read = await super.read(extent);
    const [first, count] = extent;
    const empty: number[] = [];
    for (let index = 0; index < count; index++) {
      const isEmpty = read.bad.includes(first + index)
        ? blockIn(read.data, index).equals(ZERO_BLOCK)
        : read.table.readUInt32LE(index * ENTRY_BYTES) === 0;
      if (isEmpty) empty.push(first + index);
    }
    if (empty.length === 0) return read;
    const covers = await this.whole.read(first, count);
    return { ...read, absent: extentsOf(empty.filter((block) => !isCovered(covers[block - first]))) };
  }

  /** The first step of making holes and trims. Returns whether the file must be synced before they are punched. */
  async setCovers(holes: Extent[], trims: Extent[]): Promise<boolean> {
    const set = async (extent: Extent, value: number): Promise<boolean> => {
      await this.#changeCovers(extent, (covers) => covers.fill(value));
      return (await this.written(extent)).length > 0;
    };
    const sets = [...holes.map((hole) => set(hole, 0)), ...trims.map((trim) => set(trim, COVERED))];
    return (await allFinished(sets)).includes(true);
  }

  async coverWritten(extent: Extent): Promise<void> {
    const written = await this.written(extent);
    await this.#changeCovers(extent, (covers) => {
      for (const [block, count] of written) covers.fill(COVERED, block - extent[0], block - extent[0] + count);
    });
  }

  protected override async mapOf([first, count]: Extent, table: Buffer): Promise<RowMap> {
    const covers = await this.whole.read(first, count);
    const [allocated, trimmed] = [[] as number[], [] as number[]];
    for (let index = 0; index < count; index++) {
      const isWritten = table.readUInt32LE(index * ENTRY_BYTES) !== 0;
      if (!isWritten && !isCovered(covers[index])) continue;
      allocated.push(first + index);
      if (!isWritten) trimmed.push(first + index);
    }
    return { allocated: extentsOf(allocated), trimmed: extentsOf(trimmed) };
  }

  /** Writes only what changes, so that the map stays sparse. */
  async #changeCovers([first, count]: Extent, change: (covers: Buffer) => void): Promise<void> {
    const before = Buffer.concat([await this.whole.read(first, count)], count);
    const after = Buffer.from(before);
    change(after);
    const differs = (byte: number, index: number): boolean => byte !== before[index];
    const from = after.findIndex(differs);
    if (from >= 0) await this.whole.write(first + from, [after.subarray(from, after.findLastIndex(differs) + 1)]);
  }
}
