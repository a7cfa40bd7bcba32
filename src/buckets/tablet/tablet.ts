import type { Settings } from '../../config/settings.js';
import { isFirstLevel } from '../../distconf/level.js';
import { Fault } from '../../runtime/fault.js';
import type { RunningTablet } from '../../tablets/kind.js';
import { type TabletContext, TabletLog } from '../../tablets/log/tablet-log.js';
import type { CallContext } from '../../tablets/tablet.js';
import type { BucketApi, Result, Summary, Written } from '../api.js';
import { IndexMemory } from '../index/memory.js';
import { Pages, type PageStore } from '../index/pages.js';
import { isDirectory, isLeaf } from '../index/table.js';
import { Index } from '../index/view.js';
import type { BucketSettings } from '../settings.js';
import type { Decision, Draft } from './draft.js';
import type { FirstLevelCommand } from './first-level.js';
import { BucketHoldings } from './holdings.js';
import { listMultiparts, listObjects, listVersions } from './listing.js';
import { partsOf } from './lists.js';
import { LockSearch } from './lock-search.js';
import { BucketMachine } from './machine.js';
import { begin, cancel, complete, putPart } from './multiparts.js';
import { BucketReader } from './reader.js';
import { Reaper } from './reaper.js';
import { startUpkeep } from './upkeep.js';
import { erase, label, makeWay } from './versions.js';
import { type BucketLog, BucketWriter, type ChangeRequest, resultOf } from './writer.js';

/** Changes that grow wait while the recent ones outweigh so many tables, beside what is being written as a run. */
const BACKLOG_TABLES = 16;

export type RunningBucket = RunningTablet & { api: BucketApi; log: BucketLog; index: Index };

function edited(settings: BucketSettings, change: BucketSettings): BucketSettings | 'lock-needs-versioning' {
  const next = { ...settings, ...change };
  return next.lock && next.versioning !== 'Enabled' ? 'lock-needs-versioning' : next;
}

/**
 * Starts a bucket's tablet. Its index lies in pages, apart from the recent changes, so neither its memory nor its start
 * grows with the bucket. `BucketWriter` orders the changes, and `BucketReader` answers from what is durable.
 *
 * `TabletHost` calls this, and passes requests to `api`. Background routines merge the index, free what no transfer
 * holds, and apply the lifecycle rules. `close` begins the deletion of a bucket: it then answers GONE until a purge stops
 * it. Below format level 2 it logs only what the first release can read, and goes over by itself when the level rises.
 */
export async function startBucket(
  context: TabletContext,
  settings: Settings,
  memory = new IndexMemory(settings.indexCache),
): Promise<RunningBucket> {
  const { runtime, bridge } = context;
  const { clock } = runtime;
  const log: BucketLog = await TabletLog.start(context, () => new BucketMachine());
  const { machine } = log;
  const store: PageStore = {
    read: (ids) => log.readNearby(ids),
    recover: async (id, holding) => (await log.losses.recover(new Map([[id, holding]]))).found.get(id),
  };
  const index = new Index(clock, machine.index, new Pages(machine.index, store, memory, runtime.signal));
  const [holdings, reaper] = [new BucketHoldings(machine, index), new Reaper(clock, machine, index, settings)];
  const reader = new BucketReader(log, index, holdings, (holding) => reaper.hold(holding));
  const writer = new BucketWriter({
    clock,
    log,
    index,
    isBacklogged: () =>
      !runtime.signal.aborted &&
      !machine.firstLevel &&
      machine.index.recent.weight > BACKLOG_TABLES * memory.tableBytes + (machine.index.frozen?.entries.weight ?? 0),
    onRetired: (holding) => reaper.retire(holding),
  });

  const firstLevelWork = new Set<Promise<unknown>>();
  let isPaged = !machine.firstLevel;
  /** A command of the first level is decided as it is applied, so none may follow one that was decided before. */
  const atLevel = <T>(paged: () => Promise<T>, first: () => Promise<T>): Promise<T> => {
    if ((isPaged ||= !isFirstLevel(bridge.config())))
      return firstLevelWork.size > 0 ? Promise.allSettled(firstLevelWork).then(paged) : paged();
    const work = first().finally(() => firstLevelWork.delete(work));
    firstLevelWork.add(work);
    return work;
  };
  const needsLevel = (): Promise<never> => Promise.reject(new Fault('INVALID', 'that needs format level 2'));
  /** `first` makes the same change at format level 1. */
  const change = (
    request: ChangeRequest & { call: CallContext },
    decide: (draft: Draft) => Promise<Decision>,
    first?: (modifiedMs: number) => FirstLevelCommand,
  ): Promise<Result> =>
    atLevel(
      () => writer.change(request, decide),
      async () => {
        if (!first) return needsLevel();
        const [{ key, call, body, growth }, modifiedMs] = [request, clock.wallMs()];
        const submit = growth === undefined ? log.submit.bind(log) : log.submitGrowing.bind(log);
        const result = resultOf(await submit(first(modifiedMs), call, body?.data[0]));
        await log.losses.review(key);
        return { ...result, modifiedMs };
      },
    );
  const written = (result: Result): Written => ({ modifiedMs: 0, ...result });
  const outcomeOf = ({ outcome }: Result): Result['outcome'] => outcome;
  const summary = (): Summary => {
    const { objects, bytes, versions, partBytes } = machine.usage;
    return { objects, bytes, versions, uploadBytes: partBytes, quota: machine.settings.quota ?? null };
  };
  const locks = new LockSearch(clock, machine, index);

  const api: BucketApi = {
    put: ({ key, info, upload, data, condition, labels }, call) =>
      change(
        { key, call, body: { upload, data }, growth: info },
        async (draft) => {
          const enter = await makeWay(draft, key, condition, labels);
          return typeof enter === 'string'
            ? { outcome: enter }
            : (blobs) =>
                enter({
                  sizeBytes: info.sizeBytes,
                  etag: info.etag,
                  headers: info.headers,
                  ...draft.contentOf(key, blobs),
                });
        },
        labels ? undefined : (modifiedMs) => ['put', key, { modifiedMs, ...info }, upload, condition],
      ).then(written),
    async putChunk({ upload, index: at, data }, call) {
      if (machine.settings.quota && writer.hasNoRoomFor(data[0]?.length ?? 0)) return 'over-quota';
      const logged = log.submitGrowing(['chunk', upload, at], call, data[0]);
      return resultOf(await logged.finally(() => reaper.hold(upload))).outcome;
    },
    abort: ({ upload }, call) => writer.release(upload, call),
    remove: ({ key, condition }, call) => api.erase({ key, condition, bypass: false }, call).then(outcomeOf),
    erase(request, call) {
      const { key, version, condition } = request;
      // Only a marker that hides an object is the first step of giving space back.
      const frees = ({ usage }: Draft): boolean => version !== undefined || usage.objects < 0;
      const isPlain = (version ?? 'null') === 'null';
      return change(
        { key, call, frees },
        (draft) => erase(draft, request),
        isPlain ? () => ['delete', key, condition] : undefined,
      );
    },
    label: (request, call) =>
      change({ key: request.key, call, ...(request.labels.tags?.length && { growth: request.labels }) }, (draft) =>
        label(draft, request),
      ),
    find: (request) => reader.find(request),
    locate: ({ key, first, offset }) => reader.locate(key, first, offset),
    readChunk: async ({ id, key = '' }) => ({ data: [await reader.readChunk(id, key)] }),
    hold({ holding }) {
      reaper.hold(holding);
      return Promise.resolve();
    },
    list: (request) => reader.confirmed((view) => listObjects(view, request)),
    versions: (request) => reader.confirmed((view) => listVersions(view, request)),
    multiparts: (request) => reader.confirmed((view) => listMultiparts(view, request)),
    parts: reader.parts,
    objectParts: (request) => index.read((view) => partsOf(view, request)),
    begin(request, call) {
      const { key, id, headers, labels } = request;
      return change(
        { key, call, growth: headers },
        (draft) => begin(draft, request),
        labels ? undefined : (createdMs) => ['begin', { id, key, headers, createdMs, revision: 0 }],
      ).then(outcomeOf);
    },
    putPart(request, call) {
      const { key, info, upload, id, number } = request;
      return change(
        { key, call, body: request, growth: info },
        (draft) => putPart(draft, request),
        (modifiedMs) => ['part', key, { modifiedMs, ...info }, upload, id, number],
      ).then(written);
    },
    complete(request, call) {
      const { key, id, revision, numbers, info, condition } = request;
      return change(
        { key, call, frees: () => true },
        (draft) => complete(draft, request),
        (modifiedMs) => ['complete', key, id, revision, numbers, { modifiedMs, ...info }, condition],
      ).then(written);
    },
    cancel: ({ key, id }, call) =>
      change(
        { key, call },
        (draft) => cancel(draft, { key, id }),
        () => ['cancel', key, id],
      ).then(outcomeOf),
    settings: () => reader.confirm().then(() => machine.settings),
    configure: ({ change: edit }, call) =>
      atLevel(() => writer.configure((before) => edited(before, edit), call), needsLevel),
    close: (_, call) => log.submit(['close'], call) as Promise<Result['outcome']>,
    closeUnlessLocked: ({ forReal }, call) =>
      atLevel(async () => {
        const [{ locked, lockings }] = await Promise.all([locks.find(), log.confirm()]);
        if (locked !== null || !forReal) return locked;
        return (await log.submit(['close', lockings], call)) === 'closed'
          ? null
          : 'a version that has just been written';
      }, needsLevel),
    summary: () => reader.confirm().then(summary),
  };

  const stuck = startUpkeep({ runtime, settings, memory, log, index, writer, reaper, atLevel });
  await log.follow(holdings, bridge.changes);
  return {
    api,
    log,
    index,
    stuck,
    isClosed: () => machine.closed,
    needsSalvage: () => log.losses.ids.some((id) => isLeaf(id) || isDirectory(id)),
    describe: ({ name }) => ({ bucket: { name, ...summary() } }),
  };
}
