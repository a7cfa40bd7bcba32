import { BLOCK_BYTES } from '../../disk/rows/requests.js';
import { joined } from '../../runtime/buffers.js';
import { type Clock, shared } from '../../runtime/clock.js';
import { required } from '../../runtime/errors.js';
import { mapLimited } from '../../runtime/tasks.js';
import type { Client } from '../../tablets/tablet.js';
import { CHUNK_BYTES, pieces, type Range, REGION_BYTES } from '../geometry.js';
import { isAfter, latest, type Mark } from '../mark.js';
import type { HolderTag } from '../tablet/sessions.js';
import type { VolumeApi } from '../tablet/tablet.js';
import { Batcher } from './batcher.js';

const PIECES_AT_ONCE = 8;
/** What zeroing a range with `keepSpace` has in flight at most. */
export const ZEROING_BYTES = PIECES_AT_ONCE * CHUNK_BYTES;
const ZEROS = Buffer.alloc(CHUNK_BYTES);

interface Write extends Range {
  bytes: Buffer;
}

/** How a connection came by a volume. */
export interface Access {
  /** A holder's own, or for any other connection the one that was newest when it opened. */
  session: string;
  /**
   * The writes up to this mark are not the client's concern, or a flush has told it their fate. The next flush answers
   * for all later writes, whoever sent them.
   */
  known: Mark;
  hold: Pick<HolderTag, 'replays'> | null;
  /** Without a hold: the id of the snapshot that it reads, or else how many rollbacks there had been when it opened. */
  version?: { snapshot: string } | { rollbacks: number };
}

/** One client's use of a volume, by byte ranges of any size. */
export class Volume {
  readonly #flush: () => ReturnType<VolumeApi['flush']>;
  readonly #reads: Batcher<Range>;
  readonly #writes: Record<'synced' | 'unsynced', Batcher<Write>>;
  #known: Mark;

  constructor(
    clock: Clock,
    private readonly tablet: Client<VolumeApi>,
    readonly sizeBytes: number,
    private readonly access: Access,
  ) {
    const { session, version } = access;
    this.#known = access.known;
    const writes = (sync: boolean): Batcher<Write> =>
      new Batcher(clock, async (items) => ({
        refused: await tablet.write({
          offsets: items.map(({ offset }) => offset),
          data: items.map(({ bytes }) => bytes),
          sync,
          session,
          ...version,
        }),
      }));
    this.#flush = shared(clock, () => tablet.flush(this.#tag()));
    this.#reads = new Batcher(clock, (ranges) => tablet.read({ ranges, ...this.#tag() }));
    this.#writes = { synced: writes(true), unsynced: writes(false) };
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    return mapLimited(pieces(offset, length, CHUNK_BYTES), PIECES_AT_ONCE, (piece) => this.#reads.add(piece));
  }

  write(offset: number, parts: Buffer | Buffer[], sync: boolean): Promise<unknown> {
    const data = Array.isArray(parts) ? joined(parts) : parts;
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
      this.tablet.punch({ ...piece, sync, session: this.access.session, ...this.access.version }),
    );
    await this.#fill(last, end - last, sync, zeros);
  }

  /** False if writes that were acknowledged may be lost. `untold` says that an earlier loss has yet to be passed on. */
  async flush(untold = false): Promise<boolean> {
    const before = this.#known;
    const { covered, lost } = await (untold ? this.tablet.flush({ ...this.#tag(), untold }) : this.#flush());
    this.#known = latest(this.#known, latest(covered, lost));
    return !isAfter(lost, before);
  }

  /**
   * The ranges from `offset` on, in turn holes and data. They may end before `length`. With `since`, another snapshot's
   * id, a hole stands for what is the same there.
   */
  async map(offset: number, length: number, since?: string): Promise<{ length: number; hole: boolean }[]> {
    const { end, ranges } = await this.tablet.allocated({ offset, length, ...this.#tag(), ...(since && { since }) });
    const bounds = [offset, ...ranges.flatMap((range) => [range.offset, range.offset + range.length]), end].map((at) =>
      Math.min(end, Math.max(offset, at)),
    );
    return bounds
      .slice(1)
      .map((at, index) => ({ length: at - required(bounds[index], 'bound'), hole: index % 2 === 0 }))
      .filter((range) => range.length > 0);
  }

  #tag(): { holder?: HolderTag; snapshot?: string; rollbacks?: number } {
    const { session, hold, version } = this.access;
    return hold ? { holder: { session, known: this.#known, replays: hold.replays } } : { ...version };
  }

  #fill(
    offset: number,
    length: number,
    sync: boolean,
    bytesAt: (offset: number, length: number) => Buffer,
  ): Promise<unknown> {
    const writes = this.#writes[sync ? 'synced' : 'unsynced'];
    const write = ({ offset: at, length: size }: Range): Promise<unknown> =>
      writes.add({ offset: at, length: size, bytes: bytesAt(at, size) });
    const all = pieces(offset, length, CHUNK_BYTES);
    return all.length === 1 && all[0] ? write(all[0]) : mapLimited(all, PIECES_AT_ONCE, write);
  }
}
