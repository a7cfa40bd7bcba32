import { BLOCK_BYTES } from '../../disk/rows/requests.js';
import { required } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import { allFinished } from '../../runtime/tasks.js';
import type { RequestWaits } from '../attempts.js';
import { fitted, type Patch } from '../consistency/compare.js';
import type { Resync } from '../consistency/resync.js';
import { chunkSpan, layerOf, regionsOf, rowOf, type Span, spanOf } from '../geometry.js';
import type { LostBlocks } from './lost-blocks.js';
import type { Mirror } from './mirror.js';
import type { VolumeReader } from './reader.js';

/** What a span of one layer becomes. Only a single block is `spoiled`. */
export interface Change {
  span: Span;
  to: Buffer | 'hole' | 'trim' | 'spoiled';
}

/** How a client changes the volume. */
export interface Writing {
  sync: boolean;
  /** Throws if the client may not write any more. It is called when the layer is chosen. */
  check: () => void;
}

const spansOf = (changes: Change[]): Span[] => changes.map(({ span }) => span);

function asPatch(changes: Change[]): Patch {
  const patch: Patch = { blocks: [], data: [], holes: [] };
  for (const { span, to } of changes) {
    if (to === 'hole') patch.holes.push(span.extent);
    else if (to === 'trim') (patch.trims ??= []).push(span.extent);
    else if (to === 'spoiled') (patch.spoiled ??= []).push(span.extent[0]);
    else {
      patch.blocks.push(span.extent[0]);
      patch.data.push(to);
    }
  }
  return patch;
}

/**
 * Writes, flushes and seals for a volume's tablet. Each method is one attempt, which `startVolume` repeats after a
 * passing fault. No range crosses a region.
 *
 * A write takes the interval lock, chooses its layer, opens its region in the log, and goes to all holders. `flush`
 * makes the writes durable. `seal` closes an idle region, so that a crash leaves nothing in it to compare.
 */
export class VolumeWriter {
  constructor(
    private readonly mirror: Mirror,
    private readonly resync: Resync,
    private readonly reader: VolumeReader,
    private readonly lostBlocks: LostBlocks,
  ) {}

  /** If there are several writes, they must be of whole blocks of one row, and must not overlap. */
  async write(offsets: number[], data: Buffer[], how: Writing, waits: RequestWaits): Promise<void> {
    const changes = data.map((to, index) => ({ span: spanOf(offsets[index] ?? 0, to.length), to }));
    const { span, to: bytes } = required(changes[0], 'write');
    if (bytes.length === span.extent[1] * BLOCK_BYTES)
      return this.mirror.lock.hold(spansOf(changes), 'exclusive', () => this.#changeTop(changes, how, waits));
    await this.reader.withSoundBlocks(undefined, span, waits, 'exclusive', (blocks) => {
      const merged = Buffer.from(blocks);
      bytes.copy(merged, (offsets[0] ?? 0) % BLOCK_BYTES);
      return this.#changeTop([{ span, to: merged }], how, waits);
    });
  }

  punch(span: Span, how: Writing, waits: RequestWaits): Promise<void> {
    const { chains, lock, log, machine } = this.mirror;
    return lock.hold([span], 'exclusive', () => {
      how.check();
      const lowest = chains.of(undefined, span.region).regions.at(-1);
      if (lowest === undefined) return log.confirm();
      // With nothing beneath, a hole will do. But a merge takes a hole for durable, and sends later writes past it.
      const isBare = lowest === chains.target(span).region && !machine.tree.merging.includes(layerOf(lowest));
      return this.#changeTop([{ span, to: isBare ? 'hole' : 'trim' }], how, waits);
    });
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
    if (!machine.regions.has(region)) {
      epochs.forgetDropped(machine);
      return;
    }
    await this.resync.settle(whole, waits);
    await this.flush([region], waits);
    await lock.hold([whole], 'exclusive', async () => {
      const epoch = epochs.open.get(region);
      if (!epoch || epoch.written > epoch.flushed || epochs.inDoubt(whole)) return;
      await this.mirror.cover(region, this.mirror.holdersOf(region));
      await log.submit(['seal', region]);
      if (!machine.regions.get(region)?.open) epochs.open.delete(region);
    });
  }

  /** The changes are of one row, in any layers. The caller holds the lock. */
  async change(changes: Change[], how: { sync: boolean; essential: boolean }, waits: RequestWaits): Promise<void> {
    const { mirror } = this;
    const { sync, essential } = how;
    const regions = regionsOf(spansOf(changes));
    const closed = regions.filter((region) => !mirror.machine.regions.get(region)?.open);
    if (closed.length > 0) await allFinished(closed.map((region) => mirror.open(region, waits)));
    for (const region of regions) mirror.epochs.of(region).usedMs = mirror.runtime.clock.monotonicMs();
    const { restarts } = mirror.epochs;
    for (let left = regions; left[0] !== undefined;) {
      const [first] = left;
      const alike = left.filter((region) => layerOf(region) === layerOf(first) && mirror.areAlike(first, region));
      const some = changes.filter(({ span }) => alike.includes(span.region));
      const patch = fitted(asPatch(some), rowOf(first));
      left = left.filter((region) => !alike.includes(region));
      await mirror.epochs.changing(spansOf(some), !sync, async () => {
        const answers = await mirror.toAll(mirror.geometry.row(rowOf(first)), alike, waits, ({ disk }, stamp) =>
          disk.writeRow({ sync, essential, ...stamp, ...patch }),
        );
        return [...answers.keys()].map(({ key }) => key);
      });
    }
    for (const { span } of changes) this.lostBlocks.overwritten(span);
    if (sync) return;
    if (mirror.epochs.restarts !== restarts) throw new Fault('RACE', 'a replica has restarted');
    for (const region of regions) mirror.epochs.acknowledge(region);
  }

  #changeTop(changes: Change[], { sync, check }: Writing, waits: RequestWaits): Promise<void> {
    const { chains } = this.mirror;
    check();
    const placed = changes.map(({ span, to }) => ({ span: chains.target(span), to }));
    for (const { span } of placed) chains.changing(span);
    return this.change(placed, { sync, essential: false }, waits);
  }
}
