import { BLOCK_BYTES } from '../disk/volumes/requests.js';
import { PilebridgeError, required } from '../runtime/errors.js';
import { ignore, mapLimited } from '../runtime/tasks.js';
import { formatBytes } from '../runtime/units.js';
import { type Entry, MAX_ENTRIES } from './catalog.js';
import type { Directory } from './directory.js';
import type { Client } from './tablet.js';
import { CHUNK_BYTES, MAX_VOLUME_BYTES, REGION_BYTES } from './volume/geometry.js';
import { isAfter, latest, type Mark } from './volume/mark.js';
import type { VolumeApi } from './volume/volume.js';

/** How long a request waits while service is paused. */
const PATIENCE_MS = 24 * 3_600_000;
const PIECES_AT_ONCE = 8;
/** What zeroing a range with `keepSpace` has in flight at most. */
export const ZEROING_BYTES = PIECES_AT_ONCE * CHUNK_BYTES;
const SECTOR_BYTES = 512;
const ZEROS = Buffer.alloc(CHUNK_BYTES);

export interface VolumeInfo {
  name: string;
  sizeBytes: number;
  created: string;
}

const infoOf = ({ name, sizeBytes, createdMs }: Entry): VolumeInfo => ({
  name,
  sizeBytes,
  created: new Date(createdMs).toISOString(),
});

/** Cuts a range at the multiples of `unit`. */
function pieces(offset: number, length: number, unit: number): { offset: number; length: number }[] {
  const all = [];
  for (let at = offset, end = offset + length; at < end;) {
    const piece = { offset: at, length: Math.min(end, (Math.floor(at / unit) + 1) * unit) - at };
    at += piece.length;
    all.push(piece);
  }
  return all;
}

/** One client's use of a volume, by byte ranges of any size. */
export class Volume {
  constructor(
    private readonly tablet: Client<VolumeApi>,
    readonly sizeBytes: number,
    /** Writes up to here came before the client, or it knows their fate. A flush answers for all later ones, whoever sent them. */
    private known: Mark,
  ) {}

  async read(offset: number, length: number): Promise<Buffer[]> {
    return (
      await mapLimited(pieces(offset, length, CHUNK_BYTES), PIECES_AT_ONCE, (piece) => this.tablet.read(piece))
    ).flatMap(({ data }) => data);
  }

  write(offset: number, data: Buffer, sync: boolean): Promise<void> {
    return this.#fill(offset, data.length, sync, (at, length) => data.subarray(at - offset, at - offset + length));
  }

  /** With `keepSpace` the zeros are written out. */
  async zero(offset: number, length: number, sync: boolean, keepSpace: boolean): Promise<void> {
    const end = offset + length;
    const first = keepSpace ? end : Math.min(end, Math.ceil(offset / BLOCK_BYTES) * BLOCK_BYTES);
    const last = keepSpace ? end : Math.max(first, end - (end % BLOCK_BYTES));
    const zeros = (_: number, size: number): Buffer => ZEROS.subarray(0, size);
    await this.#fill(offset, first - offset, sync, zeros);
    await mapLimited(pieces(first, last - first, REGION_BYTES), PIECES_AT_ONCE, (piece) =>
      this.tablet.punch({ ...piece, sync }),
    );
    await this.#fill(last, end - last, sync, zeros);
  }

  /** False if writes that were acknowledged may be lost. */
  async flush(): Promise<boolean> {
    const before = this.known;
    const { covered, lost } = await this.tablet.flush({});
    this.known = latest(this.known, latest(covered, lost));
    return !isAfter(lost, before);
  }

  /** The ranges from `offset` on, in turn holes and data. They may end before `length`. */
  async map(offset: number, length: number): Promise<{ length: number; hole: boolean }[]> {
    const { end, ranges } = await this.tablet.allocated({ offset, length });
    const bounds = [offset, ...ranges.flatMap((range) => [range.offset, range.offset + range.length]), end].map((at) =>
      Math.min(end, Math.max(offset, at)),
    );
    return bounds
      .slice(1)
      .map((at, index) => ({ length: at - required(bounds[index], 'bound'), hole: index % 2 === 0 }))
      .filter((range) => range.length > 0);
  }

  async #fill(
    offset: number,
    length: number,
    sync: boolean,
    bytesAt: (offset: number, length: number) => Buffer,
  ): Promise<void> {
    await mapLimited(pieces(offset, length, CHUNK_BYTES), PIECES_AT_ONCE, (piece) =>
      this.tablet.write({ offset: piece.offset, data: [bytesAt(piece.offset, piece.length)], sync }),
    );
  }
}

function checkSize(sizeBytes: number): void {
  if (sizeBytes > 0 && sizeBytes <= MAX_VOLUME_BYTES && sizeBytes % SECTOR_BYTES === 0) return;
  throw new PilebridgeError(
    'USAGE',
    `A volume cannot have ${sizeBytes} bytes.`,
    `Give a multiple of ${SECTOR_BYTES} bytes up to ${formatBytes(MAX_VOLUME_BYTES)}, such as 10GiB.`,
  );
}

const noSuchVolume = (name: string): PilebridgeError =>
  new PilebridgeError('USAGE', `There is no volume "${name}".`, '"pilebridge volume list" shows the volumes.');

/** The cluster's volumes, as any node sees them. */
export class Volumes {
  constructor(private readonly directory: Directory) {}

  async list(): Promise<VolumeInfo[]> {
    return (await this.directory.list()).entries.filter(({ kind }) => kind === 'volume').map(infoOf);
  }

  async create(name: string, sizeBytes: number, pool?: string): Promise<VolumeInfo & { changed: boolean }> {
    if (!/^[a-z0-9][\w.-]{0,62}$/i.test(name)) {
      throw new PilebridgeError(
        'USAGE',
        `"${name}" cannot name a volume.`,
        'Use 1 to 63 letters, digits, "-", "_" or ".", beginning with a letter or digit.',
      );
    }
    checkSize(sizeBytes);
    const outcome = await this.directory.create({ kind: 'volume', name }, { pool, sizeBytes }, (entry) =>
      this.directory.router.open<VolumeApi>(entry).flush({}),
    );
    if (outcome === 'no-such-pool')
      throw new PilebridgeError(
        'USAGE',
        `The cluster has no pool "${pool ?? ''}".`,
        'The cluster file lists the pools.',
      );
    if (outcome === 'too-many')
      throw new PilebridgeError('REFUSED', `A cluster has at most ${MAX_ENTRIES} volumes.`, 'Delete one.');
    if (outcome.entry.sizeBytes === sizeBytes) return { ...infoOf(outcome.entry), changed: outcome.created };
    throw new PilebridgeError(
      'REFUSED',
      `Volume ${name} exists, with ${formatBytes(outcome.entry.sizeBytes)}.`,
      'Choose another name, or use "pilebridge volume resize".',
    );
  }

  async resize(name: string, sizeBytes: number): Promise<VolumeInfo & { changed: boolean }> {
    checkSize(sizeBytes);
    const catalog = this.directory.catalog();
    const before = await catalog.find({ kind: 'volume', name });
    const entry = before && (await catalog.grow({ kind: 'volume', name, sizeBytes }));
    if (!entry) throw noSuchVolume(name);
    if (entry.sizeBytes === sizeBytes) return { ...infoOf(entry), changed: before.sizeBytes !== sizeBytes };
    throw new PilebridgeError(
      'REFUSED',
      `Volume ${name} has ${formatBytes(entry.sizeBytes)}, and a volume cannot shrink.`,
      'Copy it to a smaller one instead.',
    );
  }

  async remove(name: string): Promise<{ name: string; changed: boolean }> {
    const entry = await this.directory.catalog().remove({ kind: 'volume', name });
    if (entry) {
      await this.directory.bury(entry);
      // This lets the tablet find out at once.
      await this.directory.router.open<VolumeApi>(entry).flush({}).catch(ignore);
    }
    return { name, changed: entry !== null };
  }

  /** Null if there is none. Its requests are not sent again once `closed` aborts. */
  async open(name: string, closed: AbortSignal): Promise<Volume | null> {
    const { directory } = this;
    const entry = await directory.catalog(PATIENCE_MS, closed).find({ kind: 'volume', name });
    if (!entry || closed.aborted) return null;
    const tablet = directory.router.open<VolumeApi>(entry, PATIENCE_MS, closed);
    return new Volume(tablet, entry.sizeBytes, (await tablet.mark({})).mark);
  }
}
