import { BLOCK_BYTES, type Extent, extentsOf, type ReadReply } from '../../disk/rows/requests.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { RequestWaits } from '../attempts.js';
import type { Patch } from '../consistency/compare.js';
import { digesting, mapping } from '../consistency/patcher.js';
import type { Resync } from '../consistency/resync.js';
import {
  chunkSpan,
  offsetOf,
  type Range,
  regionsOf,
  type Replica,
  type Row,
  rowOf,
  type Span,
  spanOf,
} from '../geometry.js';
import { lostBlockFault, type LostBlocks } from './lost-blocks.js';
import type { Mirror, Send } from './mirror.js';

/** Without bytes, the span becomes a hole. */
interface Change {
  span: Span;
  bytes: Buffer | null;
}

const spansOf = (changes: Change[]): Span[] => changes.map(({ span }) => span);

function asPatch(changes: Change[]): Patch {
  const patch: Patch = { blocks: [], data: [], holes: [] };
  for (const { span, bytes } of changes) {
    if (bytes) {
      patch.blocks.push(span.extent[0]);
      patch.data.push(bytes);
    } else patch.holes.push(span.extent);
  }
  return patch;
}

/**
 * Reads, writes, flushes and seals for a volume's tablet. Each method is one attempt, which `startVolume` repeats after
 * a passing fault. No range crosses a region. A write is acknowledged only once every holder has it or has been
 * excluded in the log, so a read needs just one holder.
 *
 * A write takes the interval lock, opens its region in the log, and goes to all holders. A read first resyncs any chunk
 * that is in doubt, and has a block that fails its checksum mended. `flush` makes the writes durable. `seal` closes an
 * idle region, so that a crash leaves nothing in it to compare.
 */
export class VolumeIo {
  #turn = 0;

  constructor(
    private readonly mirror: Mirror,
    private readonly resync: Resync,
    private readonly lostBlocks: LostBlocks,
  ) {}

  async read({ offset, length }: Range, waits: RequestWaits): Promise<Buffer> {
    const span = spanOf(offset, length);
    const data = await this.#withSoundBlocks(span, waits, 'shared', (blocks) => Promise.resolve(blocks));
    return data.subarray(offset % BLOCK_BYTES, (offset % BLOCK_BYTES) + length);
  }

  /** Whole blocks of one row, in one request to a replica. Null if any of them needs the care of `read`. */
  readTogether(spans: Span[], waits: RequestWaits): Promise<Buffer[] | null> {
    const { mirror } = this;
    const { epochs, machine } = mirror;
    return mirror.lock.hold(spans, 'shared', async () => {
      const regions = regionsOf(spans);
      // The primary replica of an open region may serve the sealed ones too.
      const leading = regions.find((region) => machine.regions.get(region)?.open) ?? regions[0] ?? 0;
      const inDoubt = (): boolean => spans.some((span) => epochs.inDoubt(span));
      if (inDoubt() || !regions.every((region) => machine.regions.has(region) && mirror.areAlike(leading, region)))
        return null;
      const row = mirror.geometry.row(rowOf(leading));
      const extents = spans.map(({ extent }) => extent);
      const { data, bad } = await mirror.fromOne(
        row,
        leading,
        this.#readOrder(row, leading),
        waits,
        ({ disk }, stamp) => disk.readRow({ extents, ...stamp }),
      );
      return bad.length > 0 || inDoubt() ? null : data;
    });
  }

  /**
   * The span's allocated blocks, counted from the start of the row. An `exact` answer never takes a lost page of
   * checksums for holes.
   */
  async allocated(span: Span, waits: RequestWaits, exact: boolean): Promise<Extent[]> {
    const { mirror } = this;
    if (!mirror.machine.regions.has(span.region)) return [];
    await this.resync.settle(span, waits);
    return mirror.lock.hold([span], 'shared', async () => {
      const row = mirror.geometry.row(rowOf(span.region));
      const { allocated, from } = await this.#ask(span, waits, async (replica, stamp) => ({
        ...(await mapping(span)(replica, stamp)),
        from: replica.key,
      }));
      if (!exact) return allocated;
      const secondSource = this.#readOrder(row, span.region).find(
        (replica) => replica.key !== from && mirror.isThere(replica),
      );
      const confirmed = secondSource && (await mirror.direct(secondSource, row.row, mapping(span)).catch(() => null));
      if (confirmed && String(confirmed.allocated) === String(allocated)) return allocated;
      const { blocks, bad } = await this.#ask(span, waits, digesting(span, true));
      return extentsOf([...blocks, ...bad].sort((left, right) => left - right));
    });
  }

  /** If there are several writes, they must be of whole blocks of one row, and must not overlap. */
  async write(offsets: number[], data: Buffer[], sync: boolean, waits: RequestWaits): Promise<void> {
    const changes = data.map((bytes, index) => ({ span: spanOf(offsets[index] ?? 0, bytes.length), bytes }));
    const { span, bytes } = required(changes[0], 'write');
    if (bytes.length === span.extent[1] * BLOCK_BYTES)
      return this.mirror.lock.hold(spansOf(changes), 'exclusive', () => this.#change(changes, sync, waits));
    await this.#withSoundBlocks(span, waits, 'exclusive', (blocks) => {
      const merged = Buffer.from(blocks);
      bytes.copy(merged, (offsets[0] ?? 0) % BLOCK_BYTES);
      return this.#change([{ span, bytes: merged }], sync, waits);
    });
  }

  punch(span: Span, sync: boolean, waits: RequestWaits): Promise<void> {
    return this.mirror.lock.hold([span], 'exclusive', () =>
      this.mirror.machine.regions.has(span.region)
        ? this.#change([{ span, bytes: null }], sync, waits)
        : this.mirror.log.confirm(),
    );
  }

  /** Makes what was written to these regions of one row durable on all their holders. */
  async flush(regions: number[], waits: RequestWaits): Promise<void> {
    const { epochs, machine, geometry } = this.mirror;
    const isBehind = (region: number): boolean => Boolean(machine.regions.get(region)?.behind.length);
    const { restarts } = epochs;
    for (const region of regions.filter(isBehind)) await this.resync.settle(chunkSpan(region), waits);
    const covered = regions.flatMap((region) => {
      const epoch = epochs.open.get(region);
      return epoch && epoch.written > epoch.flushed && machine.regions.get(region)?.open
        ? { region, epoch, written: epoch.written }
        : [];
    });
    if (!covered[0]) return;
    const row = geometry.row(rowOf(covered[0].region));
    await this.mirror.toAll(
      row,
      covered.map(({ region }) => region),
      waits,
      ({ disk }, stamp) => disk.flushRow(stamp),
    );
    // A resync may have come and gone meanwhile, and what it wrote is not flushed.
    if (epochs.restarts !== restarts || regions.some(isBehind)) throw new Fault('RACE', 'a replica has restarted');
    for (const { epoch, written } of covered) {
      epoch.flushed = Math.max(epoch.flushed, written);
      if (epoch.flushed === epoch.written) epoch.acknowledged = [0, 0];
    }
  }

  /** Ends a region's write epoch, unless it is in use again. */
  async seal(region: number, waits: RequestWaits): Promise<void> {
    const { epochs, lock, log, machine } = this.mirror;
    const whole = chunkSpan(region);
    await this.resync.settle(whole, waits);
    await this.flush([region], waits);
    await lock.hold([whole], 'exclusive', async () => {
      const epoch = epochs.open.get(region);
      if (!epoch || epoch.written > epoch.flushed || epochs.inDoubt(whole)) return;
      await log.submit(['seal', region]);
      if (!machine.regions.get(region)?.open) epochs.open.delete(region);
    });
  }

  async #change(changes: Change[], sync: boolean, waits: RequestWaits): Promise<void> {
    const { mirror } = this;
    const regions = regionsOf(spansOf(changes));
    for (const region of regions) {
      if (!mirror.machine.regions.get(region)?.open) await mirror.open(region, waits);
      mirror.epochs.of(region).usedMs = mirror.runtime.clock.monotonicMs();
    }
    const { restarts } = mirror.epochs;
    for (let left = regions; left[0] !== undefined;) {
      const [first] = left;
      const alike = left.filter((region) => mirror.areAlike(first, region));
      const some = changes.filter(({ span }) => alike.includes(span.region));
      const patch = asPatch(some);
      left = left.filter((region) => !alike.includes(region));
      await mirror.epochs.changing(spansOf(some), !sync, async () => {
        const answers = await mirror.toAll(mirror.geometry.row(rowOf(first)), alike, waits, ({ disk }, stamp) =>
          disk.writeRow({ sync, essential: false, ...stamp, ...patch }),
        );
        return [...answers.keys()].map(({ key }) => key);
      });
    }
    for (const { region, extent } of spansOf(changes))
      this.lostBlocks.overwritten({ offset: offsetOf(rowOf(region), extent[0]), length: extent[1] * BLOCK_BYTES });
    if (sync) return;
    if (mirror.epochs.restarts !== restarts) throw new Fault('RACE', 'a replica has restarted');
    for (const region of regions) mirror.epochs.acknowledge(region);
  }

  /** Calls `use` with the span's blocks, under the lock. A bad block is mended first. */
  async #withSoundBlocks<T>(
    span: Span,
    waits: RequestWaits,
    mode: 'shared' | 'exclusive',
    use: (blocks: Buffer) => Promise<T>,
  ): Promise<T> {
    const { mirror, resync } = this;
    const read: Send<ReadReply> = ({ disk }, stamp) => disk.readRow({ extents: [span.extent], ...stamp });
    // If no replica takes writes, none can be resynced, and the primary one is read as it is.
    const unsettled =
      mirror.epochs.inDoubt(span) &&
      (await resync.settle(span, waits).then(
        () => false,
        (error: unknown) => isFault(error, 'CORRUPT') || Promise.reject(error as Error),
      ));
    const attempt = (send: Send<ReadReply>): Promise<{ result: T } | null> =>
      mirror.lock.hold([span], mode, async () => {
        if (!mirror.machine.regions.has(span.region))
          return { result: await use(Buffer.alloc(span.extent[1] * BLOCK_BYTES)) };
        const { data, bad } = await this.#ask(span, waits, send, unsettled);
        return bad.length > 0 ? null : { result: await use(required(data[0], 'data')) };
      });
    const outcome = await attempt(read);
    if (outcome) return outcome.result;

    mirror.runtime.log.error(
      { offset: offsetOf(rowOf(span.region), span.extent[0]) },
      "a volume's block fails its checksum",
    );
    const mended = await resync.mend(span, waits).catch((error: unknown) => {
      if (!isFault(error, 'CORRUPT', 'NO_SPACE')) throw error;
      mirror.raiseAlert(`a bad block cannot be mended: ${error.message}`);
    });
    if (!mended) {
      const around = await attempt(async (replica, stamp) => {
        const reply = await read(replica, stamp);
        if (reply.bad.length > 0) throw new Fault('CORRUPT', 'a block fails its checksum');
        return reply;
      });
      return required(around, 'sound blocks').result;
    }
    const [lost] = mended.undecided;
    const row = mirror.geometry.row(rowOf(span.region));
    if (lost !== undefined && mirror.sourcesOf(row, span.region).every((replica) => mirror.isThere(replica))) {
      this.lostBlocks.note(mended.undecided.map((block) => offsetOf(row.row, block)));
      throw lostBlockFault(offsetOf(row.row, lost));
    }
    throw new Fault('RACE', 'a block is being mended');
  }

  async #ask<T>(span: Span, waits: RequestWaits, send: Send<T>, evenInDoubt = false): Promise<T> {
    const { mirror } = this;
    const row = mirror.geometry.row(rowOf(span.region));
    const order = this.#readOrder(row, span.region);
    const trusted = order.filter((replica) => !evenInDoubt || !mirror.isBehind(span.region, replica));
    const reply = await mirror.fromOne(row, span.region, trusted.length > 0 ? trusted : order, waits, send);
    if (!evenInDoubt && mirror.epochs.inDoubt(span)) throw new Fault('RACE', 'the replicas may differ');
    return reply;
  }

  /** An open region is read from its primary replica, the first that is there. A sealed one's replicas take turns. */
  #readOrder(row: Row, region: number): Replica[] {
    const { mirror } = this;
    const sources = mirror.sourcesOf(row, region);
    const near = sources.filter((replica) => replica.side.pile === mirror.bridge.pile && mirror.isThere(replica));
    if (!mirror.machine.regions.get(region)?.open) near.push(...near.splice(0, this.#turn++ % (near.length || 1)));
    const rest = sources.filter((replica) => !near.includes(replica));
    return [...near, ...rest.sort((left, right) => Number(mirror.isThere(right)) - Number(mirror.isThere(left)))];
  }
}
