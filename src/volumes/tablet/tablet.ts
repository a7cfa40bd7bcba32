import type { Tally } from '../../copy/copy-job.js';

import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';

import { allFinished } from '../../runtime/tasks.js';
import { RequestTable } from '../../tablets/log/request-table.js';
import { type TabletContext, TabletLog } from '../../tablets/log/tablet-log.js';
import type { CallContext } from '../../tablets/tablet.js';
import { retryUntil, type Refusals, type ShortOfHolders, togetherOrAlone, RequestWaits } from '../attempts.js';
import { Patcher } from '../consistency/patcher.js';
import { type Copied, type CopyStep, type Selection, ReplicaJobs } from '../consistency/replica-jobs.js';
import { Resync } from '../consistency/resync.js';
import { startRowCheck } from '../consistency/row-check.js';
import { byRow, type Range, type Span, spanOf } from '../geometry.js';
import type { Version } from '../layers/chains.js';
import { FileSurvey } from '../layers/file-survey.js';
import { Merger } from '../layers/merger.js';
import { type SnapshotApi, Snapshotter } from '../layers/snapshotter.js';
import { TreeEditor } from '../layers/tree-editor.js';
import type { Mark } from '../mark.js';
import { BlockMaps, type MapQuery } from './block-maps.js';
import { IntervalLock } from './interval-lock.js';

import { describeRange, LostBlocks } from './lost-blocks.js';
import { VolumeMachine } from './machine.js';
import { Mirror, type VolumeLog } from './mirror.js';
import { VolumeReader } from './reader.js';
import { reporter, type VolumeReport } from './report.js';
import { Sealer } from './sealer.js';
import { type HolderTag, type SessionApi, Sessions } from './sessions.js';
import { VolumeWriter, type Writing } from './writer.js';

interface Changing {
  sync: boolean;
  /** The one that the connection was opened under. The first release names none, and knows no holds. */
  session?: string;
  rollbacks?: number | undefined;
}

interface Looking {
  holder?: HolderTag | undefined;
  snapshot?: Version;
  /** How many rollbacks there had been when the connection was opened. A holder's and a snapshot's name none. */
  rollbacks?: number | undefined;
}

/**
 * No range crosses a region, and none with data is longer than a chunk. Several ranges in one request are of whole
 * blocks of one row, and those of a write do not overlap.
 */
export interface VolumeApi extends SessionApi, SnapshotApi {
  read(request: Looking & { ranges: Range[] }, context: CallContext): Promise<{ data: Buffer[]; refused: Refusals }>;
  write(request: Changing & { offsets: number[]; data: Buffer[] }, context: CallContext): Promise<Refusals>;
  /** Makes a range of whole blocks a hole. */
  punch(request: Changing & Range, context: CallContext): Promise<unknown>;
  /** The writes up to `covered` are durable now, except that those up to `lost` may be gone. */
  flush(request: Looking & { untold?: boolean }, context: CallContext): Promise<{ covered: Mark; lost: Mark }>;

  /** The parts of a range, of any length, that a query asks for. The answer covers the range up to `end`. */
  allocated(request: Looking & MapQuery & Range, context: CallContext): Promise<{ end: number; ranges: Range[] }>;
  copy(request: CopyStep, context: CallContext): Promise<Copied>;
  merge(request: object, context: CallContext): Promise<{ copiedBytes: number; done: boolean }>;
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
  hasChores: () => boolean;
}

/**
 * Starts a volume's tablet. The data lies in place, in row files on the replicas. The tablet's log holds only which
 * replicas hold each region, which regions are open, and who may write. Overlapping writes are applied in the order of
 * their arrival, however often one is retried. A read or flush also confirms that no newer generation has started.
 *
 * `TabletHost` calls this, and passes requests to `api`. Clients' requests go to `VolumeReader` and `VolumeWriter`, and
 * the controller's to `ReplicaJobs` and `Merger`. All are retried until their deadline. In the background the tablet
 * seals idle regions, and checks that the holders have their files and no others.
 */
export async function startVolume(context: TabletContext): Promise<RunningVolume> {
  const { runtime, bridge } = context;

  const log: VolumeLog = await TabletLog.start(context, () => new VolumeMachine());
  const mirror = new Mirror(context, log);
  const { epochs, machine } = mirror;
  startRowCheck(mirror);
  const patcher = new Patcher(mirror);
  const resync = new Resync(mirror, patcher);
  const lostBlocks = new LostBlocks(machine);
  const reader = new VolumeReader(mirror, resync, lostBlocks);
  const writer = new VolumeWriter(mirror, resync, reader, lostBlocks);
  const maps = new BlockMaps(mirror, resync, reader);
  const jobs = new ReplicaJobs(mirror, patcher, resync, maps, lostBlocks);
  const sessions = new Sessions(mirror);
  const editor = new TreeEditor(mirror);
  const merger = new Merger({ mirror, patcher, resync, reader, writer, sessions, lostBlocks, editor });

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

  const flush = (call: CallContext): Promise<unknown> =>
    allFinished(byRow(epochs.unflushed).map((regions) => withRetries(call, (waits) => writer.flush(regions, waits))));
  const sealer = new Sealer(mirror, (region, deadline) =>
    withRetries({ deadline }, (waits) => writer.seal(region, waits)),
  );
  const survey = new FileSurvey(mirror, editor.changes);
  const snapshotter = new Snapshotter({ mirror, resync, writer, sessions, editor, survey, flush, withRetries });

  // Unlike the mirror's lock this one is held across attempts, so a write that is retried is never overtaken.
  const order = new IntervalLock();
  const requests = new RequestTable<Promise<Refusals>>();
  const change = (spans: Span[], call: CallContext, work: () => Promise<Refusals>): Promise<Refusals> => {
    const inOrder = (): Promise<Refusals> =>
      order.hold(spans, 'exclusive', async () => {
        while (sealer.isCrowdedFor(spans) && !runtime.signal.aborted && !call.deadline.passed())
          await sealer.nextSeal();
        return work();
      });
    const run = (): Promise<Refusals> =>
      sessions.change(inOrder()).then((refused) => snapshotter.paused?.then(() => refused) ?? refused);
    return (
      (call.requestId ? requests.once(call.requestId, run).result : run()) ??
      Promise.reject(new Fault('TIMEOUT', 'its sender has given up on the write'))
    );
  };
  /** A newer generation may have taken writes and snapshots that this one knows nothing of. */
  const seen = async <T>({ holder, rollbacks }: Looking, work: () => Promise<T>): Promise<T> => {
    const confirmed = log.confirm();
    const [result] = await Promise.all([
      work().catch(async (error: unknown) => {
        if (isFault(error, 'DELETED')) await confirmed;
        throw error;
      }),
      confirmed,
    ]);
    const { paused } = snapshotter;
    if (paused) await paused;
    sessions.requireSight(holder);
    sessions.requireNoRollbackSince(rollbacks);
    return result;
  };
  const writing = ({ sync, session = '', rollbacks }: Changing): Writing => ({
    sync,
    check() {
      sessions.require(session);
      sessions.requireNoRollbackSince(rollbacks);
    },
  });

  const api: VolumeApi = {
    ...sessions.api,
    ...snapshotter.api,
    async read(request, call) {
      const { ranges, snapshot } = request;
      const together = (waits: RequestWaits): Promise<Buffer[] | null> =>
        reader.readTogether(
          snapshot,
          ranges.map(({ offset, length }) => spanOf(offset, length)),
          waits,
        );
      const alone = (index: number): Promise<Buffer> =>
        withRetries(call, (waits) => reader.read(snapshot, required(ranges[index], 'range'), waits));
      const { results, refused } = await seen(request, () =>
        togetherOrAlone(runtime, bridge, ranges.length, together, alone),
      );
      return { data: results.map((data) => data ?? Buffer.alloc(0)), refused };
    },
    write(request, call) {
      const [{ offsets, data }, how] = [request, writing(request)];
      const spans = offsets.map((offset, index) => spanOf(offset, required(data[index], 'data').length));
      const attempt = (from: number, to: number, waits: RequestWaits): Promise<void> => {
        how.check();
        return writer.write(offsets.slice(from, to), data.slice(from, to), how, waits);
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
    punch(request, call) {
      const span = spanOf(request.offset, request.length);
      return change([span], call, () =>
        withRetries(call, (waits) => writer.punch(span, writing(request), waits)).then(() => []),
      );
    },
    async flush(request, call) {
      if (request.holder && !request.untold) await sessions.noteKnown(request.holder);
      const covered = epochs.mark;
      await seen(request, () => flush(call));
      return { covered, lost: machine.lost };
    },
    allocated: (request, call) => seen(request, () => withRetries(call, (waits) => maps.map(request, waits))),
    merge: (_, call) => withRetries(call, (waits) => merger.step(waits)),
    copy: (request, call) => withRetries(call, (waits) => jobs.copy(request, waits)),
    measure: ({ selection, after }, call) => withRetries(call, (waits) => jobs.measure(selection, after, waits)),
    verify: ({ after, repair }, call) => withRetries(call, (waits) => jobs.verify(after, repair, waits)),
  };
  const lost = (): string[] => [...jobs.lostRegions, ...lostBlocks.places].map(describeRange);
  const { report, lagging } = reporter(mirror);
  return {
    api,
    log,
    volume: { report: () => ({ ...report(), ...snapshotter.report() }), lagging, lost },
    needsSalvage: () => jobs.lostRegions.length > 0,
    hasChores: () => snapshotter.hasChores,
  };
}
