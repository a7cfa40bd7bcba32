import {
  BLOCK_BYTES,
  type DigestReply,
  type Extent,
  extentsOf,
  ROW_BYTES,
  type WriteRequest,
} from '../../disk/volumes/requests.js';
import type { Lane } from '../../interconnect/rpc.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { allFinished, sum } from '../../runtime/tasks.js';
import type { Waits } from './attempts.js';
import { clearingOf, compare, type Differences, patchOf } from './compare.js';
import type { Join } from './epochs.js';
import {
  CHUNK_BLOCKS,
  chunkSpan,
  chunksOf,
  REGION_CHUNKS,
  type Replica,
  type Row,
  rowOf,
  type Span,
} from './geometry.js';
import type { Mirror, Send } from './mirror.js';

/** Where a region is sparse, so many chunks are locked and compared at once. */
const SPARSE_CHUNKS = 8;

type Digests = Map<Replica, DigestReply>;
/** Whether holes are read too. */
type Depth = boolean | ((replica: Replica) => boolean);
type Manner = Pick<WriteRequest, 'sync' | 'essential'>;

const digesting =
  ({ extent }: Span, deep: Depth): Send<DigestReply> =>
  (replica, stamp) =>
    replica.disk.digestRow({ ...stamp, extent, deep: typeof deep === 'boolean' ? deep : deep(replica) });
const clearing =
  (digests: Digests, { extent }: Span): Send<unknown> =>
  (replica, stamp) => {
    const reply = digests.get(replica);
    const patch = reply ? clearingOf(reply, extent) : patchOf([], new Map());
    return replica.disk.writeRow({ ...stamp, ...patch, sync: false, essential: true });
  };
const patching =
  ({ wrong }: Differences, fetched: Map<number, Buffer>, how: Manner): Send<unknown> =>
  (replica, stamp) =>
    replica.disk.writeRow({ ...stamp, ...patchOf(wrong.get(replica) ?? [], fetched), ...how });
export const offsetOf = (row: number, block: number): number => row * ROW_BYTES + block * BLOCK_BYTES;

/** How many chunks to take next, given what the last step found. */
export const strideAfter = ({ allocatedBlocks }: Differences): number =>
  allocatedBlocks < CHUNK_BLOCKS ? SPARSE_CHUNKS : 1;

/**
 * Makes replicas alike. Each step holds the interval lock from before it reads until after it has written, so that old
 * data never lands on new, and application writes queue behind a step that waits.
 */
export class Resync {
  constructor(private readonly mirror: Mirror) {}

  /** Resyncs the chunks of a span that are in doubt. The caller holds no lock. */
  async settle(span: Span, waits: Waits): Promise<void> {
    const { epochs, lock } = this.mirror;
    const chunks = chunksOf(span);
    const end = (chunks.at(-1) ?? 0) + 1;
    for (let [chunk = 0] = chunks, stride = 1; chunk < end;) {
      const step = chunkSpan(span.region, chunk, Math.min(stride, end - chunk));
      chunk += stride;
      if (epochs.inDoubt(step)) stride = await lock.hold(step, 'exclusive', () => this.#settleLocked(step, waits));
    }
    await this.#noteResynced(span.region);
  }

  /** Rewrites the blocks that are bad or outvoted on any holder. Returns what it found. The caller holds no lock. */
  async mend(span: Span, waits: Waits): Promise<Differences> {
    const { mirror } = this;
    await this.settle(span, waits);
    return mirror.lock.hold(span, 'exclusive', async () => {
      const row = mirror.geometry.row(rowOf(span.region));
      const sources = mirror.sourcesOf(row, span.region).filter((replica) => mirror.isThere(replica));
      const differences = compare(await this.digests(row, sources, span, true), sources, false);
      this.#requireSettled(span);
      await this.#patch(row, differences, { sync: true, essential: true });
      return differences;
    });
  }

  /**
   * Copies some of a region to replicas that do not hold it, and at its end makes them holders. An `urgent` copy is for a
   * region with too few holders to settle its doubts. It leaves them, and its targets are the last to be believed.
   */
  async join(
    region: number,
    targets: string[],
    urgent: boolean,
    waits: Waits,
  ): Promise<{ copiedBytes: number; done: boolean }> {
    const { epochs, lock } = this.mirror;
    const lane = urgent ? 'main' : 'bulk';

    // A resync writes to joining replicas too, past the job's pace and count.
    if (!urgent) await this.settle(chunkSpan(region), waits);
    const join = await this.#joining(region, targets);
    const alive = (): void => {
      if (epochs.joins.get(region) !== join)
        throw new Fault('RACE', 'a replica has missed a write while it was copied to');
    };
    let copiedBytes = 0;
    for (let stride = 1; join.nextChunk < REGION_CHUNKS;) {
      if (copiedBytes >= CHUNK_BLOCKS * BLOCK_BYTES) return { copiedBytes, done: false };
      const first = join.nextChunk;
      const span = chunkSpan(region, first, Math.min(stride, REGION_CHUNKS - first));
      const chunks = chunksOf(span);
      if (!urgent) await this.settle(span, waits);
      await lock.hold(span, 'exclusive', async () => {
        alive();
        if (!urgent) this.#requireSettled(span);
        if (epochs.inDoubt(span)) {
          join.unsure = true;
          epochs.doubt(span);
        }

        if (!join.targets.some((key) => chunks.some((chunk) => epochs.mayLack(region, key, chunk)))) return;
        const differences = await this.#copyLocked(span, join.targets, lane);
        copiedBytes += BLOCK_BYTES * sum([...differences.sources.values()].map((source) => Number(source !== null)));
        stride = strideAfter(differences);
      });
      join.nextChunk = Math.max(join.nextChunk, first + chunks.length);
      join.usedMs = this.mirror.runtime.clock.monotonicMs();
    }

    // The dirty mark goes only once the targets have flushed. The first flush spares the writers most of the wait.
    const row = this.mirror.geometry.row(rowOf(region), lane);
    const flush = (): Promise<unknown> =>
      this.#each(row, this.#replicasOf(row, join.targets), ({ disk }, stamp) => disk.flushRow(stamp));
    await flush();
    await lock.hold(chunkSpan(region), 'exclusive', async () => {
      if (join.targets.every((key) => this.mirror.holdersOf(region).includes(key))) return;
      await flush();
      await this.mirror.changeRow(row, async () => {
        alive();
        await this.mirror.log.submit(['include', region, join.targets, join.unsure]);
        epochs.joins.delete(region);
        epochs.forgetMissed((key) => join.targets.includes(key), region);
      });
    });
    return { copiedBytes, done: true };
  }

  async digests(row: Row, replicas: Replica[], span: Span, deep: Depth): Promise<Digests> {
    const replies = await this.#each(row, replicas, digesting(span, deep));
    return new Map(replicas.map((replica, index) => [replica, required(replies[index], 'digests')]));
  }

  async #joining(region: number, targets: string[]): Promise<Join> {
    const { mirror } = this;
    const running = mirror.epochs.joins.get(region);
    if (running && targets.every((key) => running.targets.includes(key))) return running;
    const row = mirror.geometry.row(rowOf(region));
    const all = [...new Set([...(running?.targets ?? []), ...targets])];
    await mirror.changeRow(row, async () => {
      const fresh = this.#replicasOf(row, targets).filter(({ key }) => !mirror.machine.hasFile(region, key));
      await this.#each(row, fresh, ({ disk }, stamp) => disk.createRow({ ...stamp, emptied: false }));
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
    if (sources.length === 0)
      throw mirror.raiseAlert(`no replica is left of the data at offset ${offsetOf(row.row, span.extent[0])}`);
    if (live.length === 0) throw new Fault('UNREACHABLE', 'no replica that has the data answers');
    if (mirror.epochs.inDoubt(span)) return this.#copyInDoubt(row, span, live, targets);
    const source = live.slice(0, 1);
    // A lost page of checksums looks like holes, so those are read, unless a second source confirms them.
    const [, witness] = live;
    const digests = await this.digests(
      row,
      [...source, ...targets],
      span,
      (replica) => !witness && source.includes(replica),
    );
    let differences = compare(digests, source, false);
    const map: Send<{ allocated: Extent[] }> = ({ disk }, stamp) => disk.mapRow({ ...stamp, extent: span.extent });
    const [confirmed] = await this.#each(row, witness ? [witness] : [], map);
    const [claimed] = digests.values();
    await this.#each(row, targets, clearing(digests, span));
    if (
      differences.undecided.length > 0 ||
      (confirmed && String(confirmed.allocated) !== String(extentsOf(claimed?.blocks ?? [])))
    )
      differences = compare(await this.digests(row, [...live, ...targets], span, true), live, false);
    const [lost] = differences.undecided;
    if (lost !== undefined)
      throw mirror.raiseAlert(`no replica has a sound block at offset ${offsetOf(row.row, lost)}; overwrite it`);
    this.#requireSettled(span);
    await this.#patch(row, differences, {
      sync: live.some((replica) => differences.wrong.has(replica)),
      essential: false,
    });
    return differences;
  }

  /** The sources may differ, and stay so until a resync has a quorum. */
  async #copyInDoubt(row: Row, span: Span, sources: Replica[], targets: Replica[]): Promise<Differences> {
    const digests = await this.digests(row, [...sources, ...targets], span, true);
    const differences = compare(digests, this.mirror.byTrust(span.region, sources), true);
    for (const source of sources) differences.wrong.delete(source);
    await this.#patch(row, differences, { sync: false, essential: true }, true);
    return differences;
  }

  async #settleLocked(span: Span, waits: Waits): Promise<number> {
    const { mirror } = this;
    const { region } = span;
    if (!mirror.epochs.inDoubt(span)) return 1;
    const epoch = mirror.epochs.of(region);
    const row = mirror.geometry.row(rowOf(region));
    const look = async (deep: boolean): Promise<[Differences, Digests]> => {
      const digests = await mirror.toAll(row, [region], waits, digesting(span, deep));
      const sources = mirror.sourcesOf(row, region).filter((replica) => digests.has(replica));
      return [compare(digests, mirror.byTrust(region, sources), true), digests];
    };
    const { doubts } = epoch;
    let stride = 1;
    await mirror.epochs.changing(span, true, async () => {
      const [first, digests] = await look(false);
      stride = strideAfter(first);
      // A restart or a failed write may leave bytes where the table has a hole. Reading holes is slow, but a table
      // that no other agrees with may have lost a page, so only agreed ones are cleared unseen.
      const torn = epoch.failed || Boolean(mirror.machine.regions.get(region)?.behind.length);
      if (first.wrong.size > 0 || (torn && digests.size === 1)) {
        const [differences] = await look(true);
        const fetched = await this.#fetch(row, differences, true);
        await mirror.toAll(row, [region], waits, patching(differences, fetched, { sync: false, essential: true }));
      } else if (torn) await mirror.toAll(row, [region], waits, clearing(digests, span));
      // Only a replica that was compared has the outcome, and the holders all were.
      return mirror.holdersOf(region);
    });
    if (epoch.doubts === doubts) for (const chunk of chunksOf(span)) epoch.doubtful.delete(chunk);
    return stride;
  }

  /** If all holders had restarted, what they agree on now may lack acknowledged writes. */
  async #noteResynced(region: number): Promise<void> {
    const { mirror } = this;
    const { behind = [] } = mirror.machine.regions.get(region) ?? {};
    if (behind.length === 0 || mirror.epochs.inDoubt(chunkSpan(region))) return;
    const lost = mirror.sourcesOf(mirror.geometry.row(rowOf(region)), region).every(({ key }) => behind.includes(key));
    await mirror.log.submit(['resynced', region, behind, lost ? mirror.epochs.of(region).exposed : null]);
  }

  async #fetch(row: Row, { sources }: Differences, torn: boolean): Promise<Map<number, Buffer>> {
    const fetched = new Map<number, Buffer>();
    for (const source of new Set([...sources.values()].filter((replica) => replica !== null))) {
      const extents = extentsOf([...sources].filter(([, from]) => from === source).map(([block]) => block));
      const { data, bad } = await this.mirror
        .direct(source, row.row, ({ disk }, stamp) => disk.readRow({ ...stamp, extents }))
        .catch((error: unknown) => {
          // The next comparison leaves out a source that goes on failing.
          throw isFault(error, 'CORRUPT') ? new Fault('RACE', error.message) : error;
        });
      if (bad.length > 0 && !torn) throw new Fault('RACE', 'a block has just gone bad');
      extents.forEach(([first, count], index) => {
        for (let at = 0; at < count; at++)
          fetched.set(first + at, required(data[index], 'data').subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES));
      });
    }
    return fetched;
  }

  async #patch(row: Row, differences: Differences, how: Manner, torn = false): Promise<void> {
    const fetched = await this.#fetch(row, differences, torn);
    await this.#each(row, [...differences.wrong.keys()], patching(differences, fetched, how));
  }

  #requireSettled(span: Span): void {
    if (this.mirror.epochs.inDoubt(span)) throw new Fault('RACE', 'a write has failed meanwhile');
  }

  #replicasOf({ replicas }: Row, keys: string[]): Replica[] {
    const found = replicas.filter(({ key }) => keys.includes(key));
    if (found.length === keys.length) return found;
    this.mirror.epochs.cancelJoins((key) => keys.includes(key));
    throw new Fault('RACE', 'the layout has changed');
  }

  #each<T>(row: Row, replicas: Replica[], send: Send<T>): Promise<T[]> {
    return allFinished(
      replicas.map((replica) =>
        this.mirror.direct(replica, row.row, send).catch((error: unknown) => {
          throw isFault(error, 'NO_SPACE', 'CORRUPT')
            ? new Fault(error.code, `on node ${replica.node}, ${error.message}`)
            : error;
        }),
      ),
    );
  }
}
