import { sleep } from '../../runtime/clock.js';
import { hasCode } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import type { Folder } from '../../runtime/files.js';
import type { Runtime } from '../../runtime/runtime.js';
import { sum } from '../../runtime/tasks.js';
import { formatBytes, KiB, MiB } from '../../runtime/units.js';
import type { Segments } from './segments.js';

const BALLAST = 'ballast';
const MAX_BALLAST_BYTES = 8 * MiB;
/** Left even by the writes that may use the reserve, for the records that adopt configs and collect garbage. */
const FLOOR_BYTES = 256 * KiB;
/** The floor for a small write that may use the reserve, so that a store which is otherwise full can still delete. */
const SMALL_FLOOR_BYTES = 128 * KiB;
/**
 * The floor for tablet starts and the catalog. Deleting keys frees nothing until their bucket's next checkpoint, so
 * deletes must leave some room above this.
 */
const LAST_FLOOR_BYTES = 64 * KiB;
const SMALL_BYTES = 4 * KiB;
/** After a refusal, ordinary puts resume only with this much room, so that small ones do not creep on. */
const LEAST_REFUSED_BYTES = 64 * KiB;
const RETRY_MS = 250;

export interface Usage {
  usedBytes: number;
  freeBytes: number;
  full: boolean;
}

const clamp = (value: number, least: number, most: number): number =>
  Math.floor(Math.min(most, Math.max(least, value)));

/**
 * Keeps a full disk workable. Ordinary puts stop at a reserve, which is left for deletes and compaction. In case
 * something else fills the file system, a ballast file is given up in steps. Deleting may need more than any reserve,
 * as a bucket's new checkpoint is written before the old one is freed. So writes that may use the reserve may also
 * exceed a set capacity, by up to as much again.
 */
export class SpaceGuard {
  segmentBytes = MiB;
  /** What the replicas of volumes take, which lie beside the journal. */
  volumeBytes = (): number => 0;
  #reserveBytes = 0;
  #ballastBytes = 0;
  #usedBytes = 0;
  #freeBytes = 0;
  /** What the file system has beyond the capacity, as far as it counts as reserve. */
  #overdraftBytes = 0;
  #unwrittenBytes = 0;
  #writtenBytes = 0;
  /** The disk counts as full until the put that it last refused would fit. */
  #refusedBytes = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly folder: Folder,
    private readonly segments: Segments,
    private readonly capacityBytes = Infinity,
  ) {}

  get usage(): Usage {
    return {
      usedBytes: this.#usedBytes,
      freeBytes: Math.max(0, this.#freeBytes),
      full: !this.fits(Math.max(MiB, this.#refusedBytes), false),
    };
  }

  /** Writes that cannot be taken back are sent only to disks with spare room. */
  get hasSpareRoom(): boolean {
    return this.#freeBytes >= 2 * this.#reserveBytes;
  }

  async start(): Promise<void> {
    this.#ballastBytes = (await this.folder.list()).find(({ name }) => name === BALLAST)?.sizeBytes ?? 0;
    await this.measure();
  }

  fits(sizeBytes: number, mayUseReserve: boolean, mayUseLastRoom = false): boolean {
    if (!mayUseReserve) return this.#freeBytes - sizeBytes >= this.#reserveBytes;
    const floorBytes = mayUseLastRoom ? LAST_FLOOR_BYTES : sizeBytes > SMALL_BYTES ? FLOOR_BYTES : SMALL_FLOOR_BYTES;
    return this.#freeBytes + this.#overdraftBytes - sizeBytes >= floorBytes;
  }

  admit(sizeBytes: number, mayUseReserve: boolean, mayUseLastRoom = false): void {
    // A disk that has refused a put takes no smaller ones meanwhile, unless that was a large one.
    if (
      this.fits(
        mayUseReserve ? sizeBytes : Math.max(sizeBytes, Math.min(MiB, this.#refusedBytes)),
        mayUseReserve,
        mayUseLastRoom,
      )
    )
      return;
    this.#refusedBytes = Math.max(sizeBytes, this.#refusedBytes, LEAST_REFUSED_BYTES);
    const free = formatBytes(Math.max(0, this.#freeBytes));
    throw new Fault(
      'NO_SPACE',
      `the disk is full: ${free} is free, and ${formatBytes(this.#reserveBytes)} is held back`,
    );
  }

  note(sizeBytes: number): void {
    this.#freeBytes -= sizeBytes;
    this.#unwrittenBytes += sizeBytes;
  }

  noteWritten(sizeBytes: number): void {
    this.#unwrittenBytes -= sizeBytes;
    this.#writtenBytes += sizeBytes;
  }

  async measure(): Promise<void> {
    const writtenBefore = this.#writtenBytes;
    const { totalBytes, freeBytes } = await this.folder.space();
    const sizeBytes = Math.min(totalBytes, this.capacityBytes);
    this.segmentBytes = clamp(sizeBytes / 64, MiB, 16 * MiB);
    this.#reserveBytes = clamp(sizeBytes / 32, 4 * MiB, 256 * MiB);
    this.#usedBytes = sum([...this.segments.sizes.values()]) + this.volumeBytes();
    const onDisk = freeBytes - (this.#writtenBytes - writtenBefore);
    this.#freeBytes = Math.min(onDisk, this.capacityBytes - this.#usedBytes) - this.#unwrittenBytes;
    this.#overdraftBytes = clamp(onDisk - (this.capacityBytes - this.#usedBytes), 0, this.capacityBytes);

    if (this.fits(this.#refusedBytes, false)) this.#refusedBytes = 0;
    const wantedBytes = Math.min(MAX_BALLAST_BYTES, Math.floor(this.#reserveBytes / 2));
    if (this.#ballastBytes > 0 && freeBytes < 2 * FLOOR_BYTES) {
      await this.#shedBallast();
      await this.measure();
    } else if (this.#ballastBytes < wantedBytes && freeBytes > 2 * this.#reserveBytes) {
      await this.#layBallast(wantedBytes);
    }
  }

  /** Repeats a write, never a sync, until the file system has room for it or the node stops. */
  async withRoom(write: () => Promise<void>): Promise<void> {
    for (let attempt = 0; ; attempt++) {
      try {
        await write();
        return;
      } catch (error) {
        if (!isOutOfSpace(error) || this.runtime.signal.aborted) throw error;
        this.#freeBytes = this.#overdraftBytes = 0;
        if (attempt === 1) this.runtime.log.error({}, 'the file system is full; writes wait until space is freed');
        if (this.#ballastBytes > 0) await this.#shedBallast();
        else await sleep(this.runtime.clock, RETRY_MS, this.runtime.signal);
      }
    }
  }

  /**
   * Gives up only half of the ballast: whatever has filled the file system may take that too, and a later start or
   * delete needs some.
   */
  async #shedBallast(): Promise<void> {
    if (this.#ballastBytes <= 2 * FLOOR_BYTES) return this.#dropBallast();
    this.#ballastBytes = Math.floor(this.#ballastBytes / 2);
    try {
      const file = await this.folder.open(BALLAST);
      await file.truncate(this.#ballastBytes).finally(() => file.close());
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
      await this.#dropBallast();
    }
  }

  async #dropBallast(): Promise<void> {
    this.#ballastBytes = 0;
    await this.folder.remove(BALLAST);
  }

  async #layBallast(sizeBytes: number): Promise<void> {
    try {
      const file = await this.folder.open(BALLAST);
      await file.write(0, [Buffer.alloc(sizeBytes, 0x5a)]).finally(() => file.close());
      this.#ballastBytes = sizeBytes;
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
      await this.#dropBallast();
    }
  }
}

/** LMDB gives the error's number, and Node its name. */
export function isOutOfSpace(error: unknown): boolean {
  return hasCode(error, 'ENOSPC', 'EDQUOT', '28');
}
