import type { File } from '../../runtime/files.js';
import { allFinished } from '../../runtime/tasks.js';
import { COVER_BYTES, CoverMap } from './cover-map.js';
import { BLOCK_BYTES, blockIn, type Extent, extentsOf, type RowMap, ZERO_BLOCK } from './requests.js';
import { ENTRY_BYTES, RowFile, type RowRead } from './row-file.js';

/** The part of a layer's file that is laid out as any row's. */
export function behindCovers(whole: File): File {
  return {
    ...whole,
    read: (offset, length) => whole.read(COVER_BYTES + offset, length),
    readNow: (offset, into) => whole.readNow(COVER_BYTES + offset, into),
    write: (offset, parts) => whole.write(COVER_BYTES + offset, parts),
    punch: (offset, length) => whole.punch(COVER_BYTES + offset, length),
    truncate: (length) => whole.truncate(COVER_BYTES + length),
    length: () => Math.max(0, whole.length() - COVER_BYTES),
  };
}

/**
 * The file of a row above the base: a row's file with a `CoverMap` in front. The layers beneath show through a block
 * that has neither a checksum nor a cover. A cover without a checksum is a trim.
 *
 * A block's data becomes zeros only after its cover is durably what it is meant to be, and zeros are never stored as
 * data. So after a crash, the cover alone says whether a block of zeros that fails its checksum is a hole or a trim.
 */
export class LayerFile extends RowFile {
  readonly covers: CoverMap;

  constructor(whole: File, title: string) {
    super(behindCovers(whole), title);
    this.covers = new CoverMap(whole);
  }

  override async write(block: number, data: Buffer): Promise<void> {
    await super.write(block, data);
    this.covers.noteWritten([block, data.length / BLOCK_BYTES]);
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
    const isCovered = await this.covers.read(extent);
    return { ...read, absent: extentsOf(empty.filter((block) => !isCovered(block))) };
  }

  /** The first step of making holes and trims. Returns whether the file must be synced before they are punched. */
  async setCovers(holes: Extent[], trims: Extent[]): Promise<boolean> {
    await this.covers.set(holes, trims);
    return (await allFinished([...holes, ...trims].map((extent) => this.written(extent)))).flat().length > 0;
  }

  protected override async mapOf([first, count]: Extent, table: Buffer): Promise<RowMap> {
    const isCovered = await this.covers.read([first, count]);
    const [allocated, trimmed] = [[] as number[], [] as number[]];
    for (let index = 0; index < count; index++) {
      const isWritten = table.readUInt32LE(index * ENTRY_BYTES) !== 0;
      if (!isWritten && !isCovered(first + index)) continue;
      allocated.push(first + index);
      if (!isWritten) trimmed.push(first + index);
    }
    return { allocated: extentsOf(allocated), trimmed: extentsOf(trimmed) };
  }
}
