import type { Tally } from '../../copy/copy-job.js';
import { BLOCK_BYTES } from '../../disk/rows/requests.js';
import { sleep } from '../../runtime/clock.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { sum } from '../../runtime/tasks.js';
import type { ShortOfHolders, RequestWaits } from '../attempts.js';
import { CHUNK_BLOCKS, chunkSpan, REGION_CHUNKS, type Replica, rowOf, type Span } from '../geometry.js';
import type { BlockMaps } from '../tablet/block-maps.js';
import {
  describeOffset,
  describeRange,
  lostBlockFault,
  type LostBlocks,
  type Place,
  placeOf,
  placesIn,
} from '../tablet/lost-blocks.js';
import type { Mirror } from '../tablet/mirror.js';
import { compare, type Differences, strideAfter } from './compare.js';
import type { Patcher } from './patcher.js';
import { type AtLoss, RegionCopier } from './region-copier.js';
import type { Resync } from './resync.js';

const VERIFY_ATTEMPTS = 4;
const VERIFY_RETRY_MS = 20;
const NAMED_FAULTS = 5;
const REGIONS_MEASURED_AT_ONCE = 32;

/** The replicas that a copy job is about. */
export interface Selection {
  /** The generation of the job's config. A tablet on an older config may not know these replicas. */
  generation: number;
  group: number;
  nodes: string[];
}

export interface CopyStep extends Selection {
  after: number;
  /** Regions that earlier steps could not copy. A first-release controller sends none, and waits at a loss. */
  skip?: number[];
  atLoss?: AtLoss;
}

/** The result of one step. A tablet of the first release gives only `copiedBytes` and `next`, and fails at a loss. */
export interface Copied {
  copiedBytes: number;
  /** Null when no region is dirty. */
  next: number | null;
  /** What this step found on no replica in sync. */
  lost?: Place[];
  /**
   * A region that stays dirty: `refused` if lost blocks kept the targets from becoming holders, and otherwise because
   * no replica in sync holds it.
   */
  left?: { region: number; refused: boolean };
}

/**
 * A volume's side of the controller's copy jobs. Only the tablet may touch its replicas, so a rejoin, repair or verify
 * calls it for one small step at a time, and is paced and steered like any other job. What is left to copy is read from
 * the holders in the volume's log, so a step may be repeated, and either side may restart.
 *
 * `VolumePasses` calls `measure` for the progress report, and then `copy` or `verify` until `next` is null. `replenish`
 * is the exception: the tablet calls it itself, when a write finds too few holders.
 */
export class ReplicaJobs {
  readonly #copier: RegionCopier;
  #lostRegions = { under: '', ranges: [] as Place[] };

  constructor(
    private readonly mirror: Mirror,
    private readonly patcher: Patcher,
    private readonly resync: Resync,
    private readonly maps: BlockMaps,
    private readonly lostBlocks: LostBlocks,
  ) {
    this.#copier = new RegionCopier(mirror, patcher, resync);
  }

  /** The regions that no replica in sync holds. Reports ask often, so they are looked for again only after a change. */
  get lostRegions(): Place[] {
    const under = `${this.mirror.bridge.config().id} ${this.mirror.machine.version}`;
    if (this.#lostRegions.under !== under)
      this.#lostRegions = {
        under,
        ranges: this.#written()
          .filter((region) => this.#hasNoSource(region))
          .map((region) => placeOf(this.mirror.machine.tree, region)),
      };
    return this.#lostRegions.ranges;
  }

  /** Copies a little of the first region after `after` that is dirty for these replicas. */
  async copy({ after, skip, atLoss = 'stop', ...selection }: CopyStep, waits: RequestWaits): Promise<Copied> {
    await this.mirror.changesEnded();
    const skipped = new Set(skip);
    const dirty = this.#dirty(selection).filter(([candidate]) => !skipped.has(candidate));
    // A region that has become dirty behind the cursor is taken when the cursor wraps around.
    const [region, targets] = dirty.find(([candidate]) => candidate >= after) ?? dirty[0] ?? [];
    if (region === undefined || !targets) {
      await this.mirror.log.confirm();
      return { copiedBytes: 0, next: null };
    }
    if (skip && this.#hasNoSource(region)) {
      // A rejoining pile may hold the region, and then gives it to the others once it is in sync.
      const held = this.#holdersAmong(region).length > 0;
      return {
        copiedBytes: 0,
        next: region + 1,
        lost: held ? [] : placesIn(this.mirror.machine.tree, region),
        left: { region, refused: false },
      };
    }
    const { copiedBytes, done, lost, refused } = await this.#copier.join(
      region,
      targets,
      { urgent: false, atLoss },
      waits,
    );
    const { tree } = this.mirror.machine;
    this.lostBlocks.note(region, lost);
    const next = region + Number(done);
    if (skip)
      return { copiedBytes, next, lost: placesIn(tree, region, lost), ...(refused && { left: { region, refused } }) };
    if (!refused) return { copiedBytes, next };
    throw lostBlockFault(this.lostBlocks.in(region)[0] ?? placeOf(tree, region));
  }

  /** At most what `copy` has left to do. */
  async measure(
    selection: Selection | null,
    after: number,
    waits: RequestWaits,
  ): Promise<{ sizeBytes: number; next: number | null }> {
    const regions = (selection ? this.#dirty(selection).map(([region]) => region) : this.#written()).filter(
      (region) => region >= after,
    );
    let sizeBytes = 0;
    for (const region of regions.slice(0, REGIONS_MEASURED_AT_ONCE)) {
      if (this.#hasNoSource(region)) continue;
      const lacking = selection && this.#lacking(region, selection);
      const chunks = [...Array(REGION_CHUNKS).keys()].filter(
        (chunk) => lacking?.some((key) => this.mirror.epochs.mayLack(region, key, chunk)) ?? true,
      );
      const allocated = sum((await this.maps.estimate(region, waits)).map(([, count]) => count));
      sizeBytes += BLOCK_BYTES * Math.min(allocated, chunks.length * CHUNK_BLOCKS);
    }
    return { sizeBytes, next: regions[REGIONS_MEASURED_AT_ONCE] ?? null };
  }

  /** For a write that finds too few holders: copies the region, unpaced, to each replica of that pile that answers. */
  async replenish({ region, pile }: ShortOfHolders, waits: RequestWaits): Promise<void> {
    const { mirror } = this;
    for (const replica of mirror.geometry.row(rowOf(region)).replicas) {
      const holders = mirror.holdersOf(region);
      if (replica.side.pile !== pile || !mirror.isThere(replica) || holders.includes(replica.key)) continue;
      try {
        for (let done = holders.length === 0; !done;) {
          const joined = await this.#copier.join(region, [replica.key], { urgent: true, atLoss: 'spare' }, waits);
          this.lostBlocks.note(region, joined.lost);
          done = joined.done;
        }
      } catch (error) {
        if (!isFault(error)) throw error;
        if (error.code === 'BLOCKED') mirror.runtime.stop(error);
        // Left in the join, a target that takes no writes would fail the copy to the next one too.
        if (error.code !== 'RACE') mirror.epochs.joins.delete(region);
      }
    }
  }

  /** Compares the holders in a few chunks from `after`, a chunk number in the volume. Comparing holds up no write. */
  async verify(after: number, repair: boolean, waits: RequestWaits): Promise<{ tally: Tally; next: number | null }> {
    const tally: Tally = { copiedBytes: 0, faults: 0, mended: 0, named: [], unchecked: 0 };
    const region = this.#written().find((candidate) => (candidate + 1) * REGION_CHUNKS > after);
    if (region === undefined) return { tally, next: null };
    if (this.#hasNoSource(region)) {
      const named = [`${describeRange(placeOf(this.mirror.machine.tree, region))} are on no replica in sync`];
      return { tally: { ...tally, faults: 1, named }, next: (region + 1) * REGION_CHUNKS };
    }
    const row = this.mirror.geometry.row(rowOf(region), 'bulk');
    let chunk = Math.max(0, after - region * REGION_CHUNKS);
    for (let stride = 1; chunk < REGION_CHUNKS && tally.copiedBytes < CHUNK_BLOCKS * BLOCK_BYTES;) {
      const count = Math.min(stride, REGION_CHUNKS - chunk);
      const span = chunkSpan(region, chunk, count);
      const sources = this.mirror.sourcesOf(row, region).filter((replica) => this.mirror.isThere(replica));
      const found = await this.#compareUntouched(span, sources, waits);
      // A wide span is more likely to be written to than its parts.
      if (!found && count > 1) {
        stride = 1;
        continue;
      }
      chunk += count;
      if (!found) {
        tally.unchecked += sources.length;
        continue;
      }
      stride = strideAfter(found);
      tally.copiedBytes += found.allocatedBlocks * BLOCK_BYTES;
      if (found.allocatedBlocks > 0)
        tally.unchecked += row.sides
          .filter(({ side }) => side.submode === null)
          .flatMap(({ present }) => present)
          .filter((replica) => !sources.includes(replica)).length;
      const where = (block: number): string => describeOffset(placeOf(this.mirror.machine.tree, region, block));
      const wrong = [...found.wrong].flatMap(([{ node }, blocks]) =>
        blocks.map((block) => `on node ${node}, the block at ${where(block)} is wrong`),
      );
      const undecided = found.undecided.map((block) => `the block at ${where(block)} has no sound majority`);
      tally.faults += wrong.length + undecided.length;
      tally.named.push(...[...wrong, ...undecided].slice(0, NAMED_FAULTS));
      if (repair && wrong.length > 0) {
        await this.resync.mend(span, waits);
        tally.mended += wrong.length;
      }
    }
    return { tally, next: region * REGION_CHUNKS + chunk };
  }

  /** Compares a span without locking it. Null if a write got in the way at each attempt. */
  async #compareUntouched(span: Span, sources: Replica[], waits: RequestWaits): Promise<Differences | null> {
    const { epochs, geometry, runtime } = this.mirror;
    const row = geometry.row(rowOf(span.region), 'bulk');
    if (sources.length === 0) return null;
    for (let attempt = 0; attempt < VERIFY_ATTEMPTS; attempt++) {
      await this.resync.settle(span, waits);
      const watch = epochs.watch(span);
      try {
        let found = compare(await this.patcher.digests(row, sources, span, false), sources, false);
        if (!watch.touched && found.sources.size + found.undecided.length > 0)
          found = compare(await this.patcher.digests(row, sources, span, true), sources, false);
        // A replica that was excluded before the watch began is no longer expected to agree.
        if (!sources.every(({ key }) => this.mirror.holdersOf(span.region).includes(key)))
          throw new Fault('RACE', 'a replica has been excluded');
        if (!watch.touched) return found;
      } finally {
        epochs.watches.delete(watch);
      }
      if (span.extent[1] > CHUNK_BLOCKS) break;
      await sleep(runtime.clock, VERIFY_RETRY_MS, runtime.signal);
    }
    return null;
  }

  #holdersAmong(region: number): Replica[] {
    const holders = this.mirror.holdersOf(region);
    return this.mirror.geometry.row(rowOf(region)).replicas.filter(({ key }) => holders.includes(key));
  }

  #hasNoSource(region: number): boolean {
    const { mirror } = this;
    return mirror.sourcesOf(mirror.geometry.row(rowOf(region)), region).length === 0;
  }

  #written(): number[] {
    return [...this.mirror.machine.regions.keys()].sort((left, right) => left - right);
  }

  #lacking(region: number, { group, nodes }: Selection): string[] {
    const row = this.mirror.geometry.row(rowOf(region));
    const holders = this.mirror.holdersOf(region);
    return row.group === group
      ? row.replicas.filter(({ node, key }) => nodes.includes(node) && !holders.includes(key)).map(({ key }) => key)
      : [];
  }

  #dirty(selection: Selection): [region: number, targets: string[]][] {
    if (this.mirror.bridge.config().generation < selection.generation)
      throw new Fault('RACE', 'the tablet has an older config');
    return this.#written()
      .map((region): [number, string[]] => [region, this.#lacking(region, selection)])
      .filter(([, targets]) => targets.length > 0);
  }
}
