import { Budget } from '../../runtime/budget.js';
import { Fault } from '../../runtime/fault.js';
import type { File, Folder } from '../../runtime/files.js';
import { ignore } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';
import { unlessOutOfSpace } from '../engine/space-guard.js';
import { BLOCK_BYTES, type Extent, ROW_BYTES } from './requests.js';

// A failed sync leaves its pages in the page cache as if they were clean, and tells only the process that asked, which
// may die before it can act. So each sync is noted beforehand, and the next start writes again what a note covers.
// The notes need no sync, since a reboot empties the page cache too.

const FILE_NAME = 'syncing';
/** Each slot of the file is a row's name, padded with zeros, and then a bit for each piece of the row. */
const [SLOTS, NAME_BYTES] = [16, 128];
const PIECE_BLOCKS = MiB / BLOCK_BYTES;
const PIECES = ROW_BYTES / MiB;
const SLOT_BYTES = NAME_BYTES + PIECES / 8;

const has = (bits: Buffer, piece: number): boolean => (bits.readUInt8(piece >> 3) & (1 << (piece & 7))) !== 0;

/** Returns whether any piece is new. */
function include(bits: Buffer, extents: Extent[]): boolean {
  let grown = false;
  for (const [block, count] of extents) {
    const end = Math.min(PIECES, (block + count) / PIECE_BLOCKS);
    for (let piece = Math.floor(block / PIECE_BLOCKS); piece < end; piece++) {
      if (has(bits, piece)) continue;
      bits.writeUInt8(bits.readUInt8(piece >> 3) | (1 << (piece & 7)), piece >> 3);
      grown = true;
    }
  }
  return grown;
}

const slotsOf = (page: Buffer): Buffer[] =>
  Array.from({ length: SLOTS }, (_, slot) => page.subarray(slot * SLOT_BYTES, (slot + 1) * SLOT_BYTES));

/** What a failure of one row's next sync could lose. */
export interface Exposure {
  pieces: Buffer;
  writes: Set<Extent[]>;
  note: { pieces: Buffer; saved: Promise<void> } | null;
}

export const newExposure = (whole: boolean): Exposure => ({
  pieces: Buffer.alloc(PIECES / 8, whole ? 0xff : 0),
  writes: new Set(),
  note: null,
});

export class SyncNotes {
  /** Every save writes this as it is by then, so saves need no order. */
  readonly #page = Buffer.alloc(SLOTS * SLOT_BYTES);
  readonly #free = slotsOf(this.#page);
  readonly #turns = new Budget(SLOTS);

  private constructor(private readonly file: File) {}

  static async open(folder: Folder, rewrite: (row: string, extents: Extent[]) => Promise<void>): Promise<SyncNotes> {
    const file = await folder.open(FILE_NAME);
    const notes = new SyncNotes(file);
    const { length } = notes.#page;
    const left = await file.read(0, length);
    for (const slot of slotsOf(Buffer.concat([left], length))) {
      const extents: Extent[] = [];
      for (let piece = 0; piece < PIECES; piece++)
        if (has(slot.subarray(NAME_BYTES), piece)) extents.push([piece * PIECE_BLOCKS, PIECE_BLOCKS]);
      if (extents.length > 0) await rewrite(slot.toString('latin1', 0, NAME_BYTES).replace(/\0+$/, ''), extents);
    }
    await notes.#save().catch(unlessOutOfSpace);
    // The file keeps its space from here on, so that a full disk can still sync.
    if (left.length < length) await Promise.all([file.sync(), folder.sync()]);
    return notes;
  }

  /** A sync that is under way may take these pages with it, so its note must cover them first. */
  async writing(exposure: Exposure, extents: Extent[], write: () => Promise<unknown>): Promise<void> {
    const { pieces, writes, note } = exposure;
    include(pieces, extents);
    writes.add(extents);
    try {
      if (note) await (include(note.pieces, extents) ? (note.saved = this.#save()) : note.saved);
      await write();
    } finally {
      writes.delete(extents);
    }
  }

  /** One at a time for each row. If `sync` fails, its note stays. */
  syncing(row: string, exposure: Exposure, sync: () => Promise<void>): Promise<void> {
    return this.#turns.spend(1, async () => {
      const slot = this.#free.pop();
      if (!slot) throw new Fault('UNREACHABLE', 'the disk has failed');
      const release = (): void => {
        exposure.note = null;
        this.#free.push(slot.fill(0));
        this.#save().catch(ignore);
      };
      slot.write(row, 'latin1');
      exposure.pieces.copy(slot, NAME_BYTES);
      exposure.note = { pieces: slot.subarray(NAME_BYTES), saved: this.#save() };
      await exposure.note.saved.catch((error: unknown) => {
        release();
        throw error;
      });
      include(exposure.pieces.fill(0), [...exposure.writes].flat());
      await sync();
      release();
    });
  }

  #save(): Promise<void> {
    return this.file.write(0, [this.#page]);
  }
}
