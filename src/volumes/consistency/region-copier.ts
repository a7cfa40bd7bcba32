import { BLOCK_BYTES, extentsOf } from '../../disk/rows/requests.js';
import { isFirstLevel } from '../../distconf/level.js';
import type { Lane } from '../../interconnect/rpc.js';
import { Fault } from '../../runtime/fault.js';
import { sum } from '../../runtime/tasks.js';
import type { RequestWaits } from '../attempts.js';
import {
  CHUNK_BLOCKS,
  chunkSpan,
  chunksOf,
  REGION_CHUNKS,
  type Replica,
  type Row,
  rowOf,
  type Span,
} from '../geometry.js';
import { describeOffset, placeOf } from '../tablet/lost-blocks.js';
import type { Mirror } from '../tablet/mirror.js';
import type { Join } from '../tablet/write-epochs.js';
import { compare, type Differences, strideAfter } from './compare.js';
import { clearing, DiskFailure, mapping, type Patcher } from './patcher.js';
import type { Resync } from './resync.js';

export interface Joined {
  copiedBytes: number;
  done: boolean;
  /** The blocks that this step found sound on no holder. */
  lost: number[];
  /** The copy has ended, but the targets have not become holders, because they lack blocks that are lost. */
  refused?: boolean;
}

/**
 * What a copy does at a block that no holder has. With `stop` the targets do not become holders. With `accept` the
 * block is made to fail on the targets too, and they become holders. `spare` accepts only if that destroys no sound
 * block on a target, since that may be the last good copy.
 */
export type AtLoss = 'stop' | 'spare' | 'accept';

interface JoinOptions {
  /**
   * For a region with too few holders for a resync. Chunks in doubt are copied as they are and stay in doubt, and the
   * targets are then trusted least.
   */
  urgent: boolean;
  atLoss: AtLoss;
}

/**
 * Copies regions to replicas that do not hold them, while clients go on writing. Such a copy is a *join*. Its targets
 * take the region's new writes meanwhile, and each span is copied under the interval lock, so old data never lands on
 * new. A target that misses a write or restarts cancels the join.
 *
 * `ReplicaJobs` calls `join` until it is done. The first call creates the targets' files, and each call copies about a
 * chunk of the blocks that differ. The last flushes the targets, and only then logs them as holders.
 */
export class RegionCopier {
  /** The joins that have passed a lost block and left the targets' own as it was. */
  readonly #lacking = new WeakSet<Join>();

  constructor(
    private readonly mirror: Mirror,
    private readonly patcher: Patcher,
    private readonly resync: Resync,
  ) {}

  /** Copies some of a region to replicas that do not hold it, and at its end makes them holders. */
  async join(region: number, targets: string[], { urgent, atLoss }: JoinOptions, waits: RequestWaits): Promise<Joined> {
    const { epochs, lock } = this.mirror;
    const lane = urgent ? 'main' : 'bulk';

    // Resync before the join begins, or the resync would fill the targets too, unpaced and uncounted by the job.
    if (!urgent) await this.resync.settle(chunkSpan(region), waits);
    const join = await this.#joining(region, targets);
    const alive = (): void => {
      this.mirror.requireRegion(region);
      if (epochs.joins.get(region) !== join)
        throw new Fault('RACE', 'a replica has missed a write while it was copied to');
    };
    let copiedBytes = 0;
    const lost: number[] = [];
    for (let stride = 1; join.nextChunk < REGION_CHUNKS;) {
      if (copiedBytes >= CHUNK_BLOCKS * BLOCK_BYTES) return { copiedBytes, done: false, lost };
      const first = join.nextChunk;
      const span = chunkSpan(region, first, Math.min(stride, REGION_CHUNKS - first));
      const chunks = chunksOf(span);
      if (!urgent) await this.resync.settle(span, waits);
      await lock.hold([span], 'exclusive', async () => {
        alive();
        if (!urgent) this.patcher.requireSettled(span);
        if (epochs.inDoubt(span)) {
          join.unsure = true;
          epochs.doubt(span);
        }

        if (!join.targets.some((key) => chunks.some((chunk) => epochs.mayLack(region, key, chunk)))) return;
        const differences = await this.#copyLocked(span, join.targets, lane);
        copiedBytes += BLOCK_BYTES * sum([...differences.sources.values()].map((source) => Number(source !== null)));
        stride = strideAfter(differences);
        if (differences.undecided.length === 0) return;
        lost.push(...differences.undecided);
        if (await this.#maySpoil(span, join, differences.undecided, atLoss))
          await this.#spoil(region, join, differences.undecided);
        else this.#lacking.add(join);
      });
      join.nextChunk = Math.max(join.nextChunk, first + chunks.length);
      join.usedMs = this.mirror.runtime.clock.monotonicMs();
    }

    if (this.#lacking.has(join)) {
      if (epochs.joins.get(region) === join) epochs.joins.delete(region);
      return { copiedBytes, done: true, lost, refused: true };
    }

    // Targets become holders only once flushed. A first flush outside the lock spares writers most of the wait.
    const row = this.mirror.geometry.row(rowOf(region), lane);
    const flush = (): Promise<unknown> =>
      this.patcher.each(row, this.#replicasOf(row, join.targets), ({ disk }, stamp) => disk.flushRow(stamp));
    await flush();
    await lock.hold([chunkSpan(region)], 'exclusive', async () => {
      if (join.targets.every((key) => this.mirror.holdersOf(region).includes(key))) return;
      await flush();
      if (!this.mirror.machine.regions.get(region)?.open) await this.mirror.cover(region, join.targets);
      await this.mirror.changeRow(row, async () => {
        alive();
        await this.mirror.log.submit(['include', region, join.targets, join.unsure]);
        epochs.joins.delete(region);
        epochs.forgetMissed((key) => join.targets.includes(key), region);
      });
    });
    return { copiedBytes, done: true, lost };
  }

  async #maySpoil(span: Span, { targets }: Join, lost: number[], atLoss: AtLoss): Promise<boolean> {
    // A disk of the first release would keep what it has of such a block.
    if (atLoss === 'stop' || isFirstLevel(this.mirror.bridge.config())) return false;
    if (atLoss === 'accept') return true;
    const row = this.mirror.geometry.row(rowOf(span.region));
    const held = await this.patcher.digests(row, this.#replicasOf(row, targets), span, false);
    return [...held.values()].every(({ blocks }) => !blocks.some((block) => lost.includes(block)));
  }

  /** Makes lost blocks fail on the targets, which would otherwise give older data or zeros for them. */
  async #spoil(region: number, { targets }: Join, spoiled: number[]): Promise<void> {
    const row = this.mirror.geometry.row(rowOf(region));
    await this.patcher.each(row, this.#replicasOf(row, targets), ({ disk }, stamp) =>
      disk.writeRow({ ...stamp, blocks: [], data: [], holes: [], spoiled, sync: false, essential: false }),
    );
  }

  async #joining(region: number, targets: string[]): Promise<Join> {
    const { mirror } = this;
    const running = mirror.epochs.joins.get(region);
    if (running && targets.every((key) => running.targets.includes(key))) return running;
    const row = mirror.geometry.row(rowOf(region));
    const all = [...new Set([...(running?.targets ?? []), ...targets])];
    await mirror.changeRow(row, async () => {
      mirror.requireRegion(region);
      const fresh = this.#replicasOf(row, targets).filter(({ key }) => !mirror.machine.hasFile(region, key));
      await this.patcher.each(row, fresh, ({ disk }, stamp) => disk.createRow({ ...stamp, emptied: false }));
    });
    const join = { targets: all, nextChunk: 0, unsure: false, usedMs: mirror.runtime.clock.monotonicMs() };
    mirror.epochs.joins.set(region, join);
    return join;
  }

  async #copyLocked(span: Span, keys: string[], lane: Lane): Promise<Differences> {
    const { mirror } = this;
    const row = mirror.geometry.row(rowOf(span.region), lane);
    const targets = this.#replicasOf(row, keys);
    const sources = mirror.sourcesOf(row, span.region);
    const live = sources.filter((replica) => mirror.isThere(replica) && !targets.includes(replica));
    if (sources.length === 0) {
      const place = placeOf(mirror.machine.tree, span.region, span.extent[0]);
      throw mirror.raiseAlert(`no replica is left of the data at ${describeOffset(place)}`);
    }
    for (let readable = live; readable.length > 0;) {
      try {
        return await (mirror.epochs.inDoubt(span)
          ? this.#copyInDoubt(row, span, readable, targets)
          : this.#copySettled(row, span, readable, targets));
      } catch (error) {
        if (!(error instanceof DiskFailure) || !readable.includes(error.replica) || readable.length === 1) throw error;
        readable = readable.filter((replica) => replica !== error.replica);
      }
    }
    throw new Fault('UNREACHABLE', 'no replica that has the data answers');
  }

  async #copySettled(row: Row, span: Span, live: Replica[], targets: Replica[]): Promise<Differences> {
    const { mirror } = this;
    const source = live.slice(0, 1);
    // A lost page of checksums looks like holes, so the holes are read too, unless a second source can confirm them.
    const [, secondSource] = live;
    const digests = await this.patcher.digests(
      row,
      [...source, ...targets],
      span,
      (replica) => !secondSource && source.includes(replica),
    );
    let differences = compare(digests, source, false);

    const [confirmed] = await this.patcher.each(row, secondSource ? [secondSource] : [], mapping(span));
    const [claimed] = digests.values();
    await this.patcher.each(row, targets, clearing(digests, span, false));
    if (
      differences.undecided.length > 0 ||
      (confirmed && String(confirmed.allocated) !== String(extentsOf(claimed?.blocks ?? [])))
    )
      differences = compare(await this.patcher.digests(row, [...live, ...targets], span, true), live, false);
    if (differences.undecided.length > 0 && !mirror.sourcesOf(row, span.region).every((one) => mirror.isThere(one)))
      throw new Fault('UNREACHABLE', 'a block is bad on every replica that answers');
    this.patcher.requireSettled(span);
    await this.patcher.patch(row, differences, {
      sync: live.some((replica) => differences.wrong.has(replica)),
      essential: false,
    });
    return differences;
  }

  /** Copies from sources that may differ. Only the targets are patched, since a resync needs a quorum of replicas. */
  async #copyInDoubt(row: Row, span: Span, sources: Replica[], targets: Replica[]): Promise<Differences> {
    const digests = await this.patcher.digests(row, [...sources, ...targets], span, true);
    const differences = compare(digests, this.mirror.byTrust(span.region, sources), true);
    for (const source of sources) differences.wrong.delete(source);
    // While a holder is away, a bad block may be sound there, and must not be given a new checksum.
    const torn = sources.length === this.mirror.sourcesOf(row, span.region).length;
    await this.patcher.patch(row, differences, { sync: false, essential: true }, torn);
    return differences;
  }

  #replicasOf({ replicas }: Row, keys: string[]): Replica[] {
    const found = replicas.filter(({ key }) => keys.includes(key));
    if (found.length === keys.length) return found;
    this.mirror.epochs.cancelJoins((key) => keys.includes(key));
    throw new Fault('RACE', 'the layout has changed');
  }
}
