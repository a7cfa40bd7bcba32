import type { Tally } from '../../copy/copy-job.js';
import { BLOCK_BYTES, ROW_BYTES } from '../../disk/rows/requests.js';
import { Deadline } from '../../runtime/clock.js';
import { required } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import { Notifier } from '../../runtime/notifier.js';
import { allFinished, mapLimited } from '../../runtime/tasks.js';
import { RequestTable } from '../../tablets/log/request-table.js';
import { startTabletRoutine, type TabletContext, TabletLog } from '../../tablets/log/tablet-log.js';
import type { CallContext } from '../../tablets/tablet.js';
import { retryUntil, type Refusals, type ShortOfHolders, togetherOrAlone, RequestWaits } from '../attempts.js';
import { Patcher } from '../consistency/patcher.js';
import { type Copied, type CopyStep, type Selection, ReplicaJobs } from '../consistency/replica-jobs.js';
import { Resync } from '../consistency/resync.js';
import { startRowCheck } from '../consistency/row-check.js';
import { type Range, REGION_BYTES, rowOf, type Span, spanOf } from '../geometry.js';
import type { Mark } from '../mark.js';
import { IntervalLock } from './interval-lock.js';
import { VolumeIo } from './io.js';
import { describeRange, LostBlocks } from './lost-blocks.js';
import { VolumeMachine } from './machine.js';
import { Mirror, type VolumeLog } from './mirror.js';
import { reporter, type VolumeReport } from './report.js';
import { type HolderTag, type SessionApi, Sessions } from './sessions.js';

const SEAL_AFTER_MS = 2000;
const SEALS_AT_ONCE = 8;
/** Bounds what a crash leaves to compare. A write to one more region waits until the idlest is sealed. */
const MAX_OPEN_REGIONS = 512;
const JOIN_EXPIRY_MS = 60_000;
/** An idle tablet asks this often whether it has been replaced or deleted. */
const CONFIRM_EVERY_MS = 5000;

interface Changing {
  sync: boolean;
  /** The one that the connection was opened under. The first release names none, and knows no holds. */
  session?: string;
}

interface Looking {
  holder?: HolderTag | undefined;
}

/**
 * No range crosses a region, and none with data is longer than a chunk. Several ranges in one request are of whole
 * blocks of one row, and those of a write do not overlap.
 */
export interface VolumeApi extends SessionApi {
  read(request: Looking & { ranges: Range[] }, context: CallContext): Promise<{ data: Buffer[]; refused: Refusals }>;
  write(request: Changing & { offsets: number[]; data: Buffer[] }, context: CallContext): Promise<Refusals>;
  /** Makes a range of whole blocks a hole. */
  punch(request: Changing & Range, context: CallContext): Promise<unknown>;
  /** The writes up to `covered` are durable now, except that those up to `lost` may be gone. */
  flush(request: Looking & { untold?: boolean }, context: CallContext): Promise<{ covered: Mark; lost: Mark }>;

  /** The allocated parts of a range, which may be of any length. The answer covers the range up to `end`. */
  allocated(request: Looking & Range, context: CallContext): Promise<{ end: number; ranges: Range[] }>;
  copy(request: CopyStep, context: CallContext): Promise<Copied>;
  measure(
    request: { selection: Selection | null; after: number },
    context: CallContext,
  ): Promise<{ sizeBytes: number; next: number | null }>;
  verify(
    request: { after: number; repair: boolean },
    context: CallContext,
  ): Promise<{ tally: Tally; next: number | null }>;
}

export interface RunningVolume {
  api: VolumeApi;
  log: VolumeLog;
  volume: { report: () => VolumeReport; lagging: () => string[]; lost: () => string[] };
  needsSalvage: () => boolean;
}

/**
 * Starts a volume's tablet. The data lies in place, in row files on the replicas. The tablet's log holds only which
 * replicas hold each region, which regions are open, and who may write. Overlapping writes are applied in the order of
 * their arrival, however often one is retried. A read or flush also confirms that no newer generation has started.
 *
 * `TabletHost` calls this, and passes requests to `api`. Clients' requests go to `VolumeIo` and the controller's to
 * `ReplicaJobs`, and both are retried until their deadline. In the background the tablet seals idle regions, and checks
 * that the holders still have their files.
 */
export async function startVolume(context: TabletContext): Promise<RunningVolume> {
  const { runtime, bridge } = context;
  const { clock } = runtime;
  const log: VolumeLog = await TabletLog.start(context, () => new VolumeMachine());
  const mirror = new Mirror(context, log);
  const { epochs, machine } = mirror;
  startRowCheck(mirror);
  const patcher = new Patcher(mirror);
  const resync = new Resync(mirror, patcher);
  const lostBlocks = new LostBlocks();
  const io = new VolumeIo(mirror, resync, lostBlocks);
  const jobs = new ReplicaJobs(mirror, patcher, resync, io, lostBlocks);
  const sessions = new Sessions(mirror);

  const replenishing = new Map<number, Promise<void>>();
  const replenish = (short: ShortOfHolders): Promise<void> => {
    const { region } = short;
    const waits = new RequestWaits(bridge);
    const running =
      replenishing.get(region) ??
      jobs.replenish(short, waits).finally(() => {
        waits.end();
        replenishing.delete(region);
      });
    replenishing.set(region, running);
    return running;
  };
  const withRetries = <T>(
    { deadline }: Pick<CallContext, 'deadline'>,
    attempt: (waits: RequestWaits) => Promise<T>,
  ): Promise<T> => retryUntil(runtime, bridge, deadline, attempt, replenish);

  const crowded = new Notifier();
  const sealed = new Notifier();
  let confirmed = new Deadline(clock, CONFIRM_EVERY_MS);
  startTabletRoutine(runtime, {
    name: 'sealing regions',
    everyMs: SEAL_AFTER_MS / 4,
    on: [crowded],
    async round() {
      const nowMs = clock.monotonicMs();
      for (const [region, { usedMs }] of epochs.joins) if (nowMs - usedMs > JOIN_EXPIRY_MS) epochs.joins.delete(region);
      const surplus = epochs.open.size - (3 * MAX_OPEN_REGIONS) / 4;
      const idle = [...epochs.open]
        .sort(([, left], [, right]) => left.usedMs - right.usedMs)
        .filter(([, { usedMs }], rank) => rank < surplus || nowMs - usedMs >= SEAL_AFTER_MS);
      // A region that cannot be sealed must not keep the others open.
      const failures: unknown[] = [];
      await mapLimited(idle, SEALS_AT_ONCE, ([region]) =>
        withRetries({ deadline: new Deadline(clock, SEAL_AFTER_MS) }, (waits) => io.seal(region, waits)).then(
          () => sealed.notify(),
          (error: unknown) => void failures.push(error),
        ),
      );
      if (confirmed.passed()) {
        confirmed = new Deadline(clock, CONFIRM_EVERY_MS);
        await log.confirm();
      }
      if (failures.length > 0) throw failures[0];
    },
  });

  // Unlike the mirror's lock this one is held across attempts, so a write that is retried is never overtaken.
  const order = new IntervalLock();
  const requests = new RequestTable<Promise<Refusals>>();
  const change = (spans: Span[], call: CallContext, work: () => Promise<Refusals>): Promise<Refusals> => {
    const inOrder = (): Promise<Refusals> =>
      order.hold(spans, 'exclusive', async () => {
        while (
          epochs.open.size >= MAX_OPEN_REGIONS &&
          spans.some(({ region }) => !epochs.open.has(region)) &&
          !runtime.signal.aborted &&
          !call.deadline.passed()
        ) {
          crowded.notify();
          await sealed.next(clock, SEAL_AFTER_MS);
        }
        return work();
      });
    const run = (): Promise<Refusals> => sessions.change(inOrder());
    return (
      (call.requestId ? requests.once(call.requestId, run).result : run()) ??
      Promise.reject(new Fault('TIMEOUT', 'its sender has given up on the write'))
    );
  };
  const withConfirmation = async <T>(work: Promise<T>): Promise<T> => (await Promise.all([work, log.confirm()]))[0];

  const api: VolumeApi = {
    ...sessions.api,
    async read({ ranges, holder }, call) {
      const { results, refused } = await withConfirmation(
        togetherOrAlone(
          runtime,
          bridge,
          ranges.length,
          (waits) =>
            io.readTogether(
              ranges.map(({ offset, length }) => spanOf(offset, length)),
              waits,
            ),
          (index) => withRetries(call, (waits) => io.read(required(ranges[index], 'range'), waits)),
        ),
      );
      sessions.requireSight(holder);
      return { data: results.map((data) => data ?? Buffer.alloc(0)), refused };
    },
    write({ offsets, data, sync, session = '' }, call) {
      const spans = offsets.map((offset, index) => spanOf(offset, required(data[index], 'data').length));
      const attempt = (from: number, to: number, waits: RequestWaits): Promise<void> => {
        sessions.require(session);
        return io.write(offsets.slice(from, to), data.slice(from, to), sync, waits);
      };
      const writeAlone = (index: number): Promise<void> =>
        withRetries(call, (waits) => attempt(index, index + 1, waits));
      const writeAll = (waits: RequestWaits): Promise<[]> => attempt(0, spans.length, waits).then(() => []);
      return change(
        spans,
        call,
        async () => (await togetherOrAlone(runtime, bridge, spans.length, writeAll, writeAlone)).refused,
      );
    },
    punch({ offset, length, sync, session = '' }, call) {
      const span = spanOf(offset, length);
      const attempt = (waits: RequestWaits): Promise<void> => {
        sessions.require(session);
        return io.punch(span, sync, waits);
      };
      return change([span], call, () => withRetries(call, attempt).then(() => []));
    },
    async flush({ holder, untold }, call) {
      if (holder && !untold) await sessions.noteKnown(holder);
      const covered = epochs.mark;
      const rows = new Map<number, number[]>();
      for (const region of epochs.unflushed) rows.set(rowOf(region), [...(rows.get(rowOf(region)) ?? []), region]);
      // A newer generation may have taken writes that this one knows nothing of.
      await withConfirmation(
        allFinished([...rows.values()].map((regions) => withRetries(call, (waits) => io.flush(regions, waits)))),
      );
      sessions.requireSight(holder);
      return { covered, lost: machine.lost };
    },

    async allocated({ offset, length, holder }, call) {
      let region = Math.floor(offset / REGION_BYTES);
      const endOf = (last: number): number => Math.min(offset + length, (last + 1) * REGION_BYTES);
      const span = spanOf(offset, endOf(region) - offset);
      while (!machine.regions.has(region) && !machine.regions.has(region + 1) && endOf(region) < offset + length)
        region++;
      const extents = await withConfirmation(withRetries(call, (waits) => io.allocated(span, waits, true)));
      sessions.requireSight(holder);
      const ranges = extents.map(([block, count]) => ({
        offset: rowOf(span.region) * ROW_BYTES + block * BLOCK_BYTES,
        length: count * BLOCK_BYTES,
      }));
      return { end: endOf(region), ranges };
    },
    copy: (request, call) => withRetries(call, (waits) => jobs.copy(request, waits)),
    measure: ({ selection, after }, call) => withRetries(call, (waits) => jobs.measure(selection, after, waits)),
    verify: ({ after, repair }, call) => withRetries(call, (waits) => jobs.verify(after, repair, waits)),
  };
  const lost = (): string[] => [...jobs.lostRegions, ...lostBlocks.ranges].map(describeRange);
  return { api, log, volume: { ...reporter(mirror), lost }, needsSalvage: () => jobs.lostRegions.length > 0 };
}
