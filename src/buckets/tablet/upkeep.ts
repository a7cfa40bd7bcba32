import type { Settings } from '../../config/settings.js';
import { Deadline } from '../../runtime/clock.js';
import { Notifier } from '../../runtime/notifier.js';
import { mapLimited } from '../../runtime/tasks.js';
import { startTabletRoutine, type TabletRuntime } from '../../tablets/log/tablet-log.js';
import { HOLD_EVERY_MS } from '../api.js';
import type { IndexMemory } from '../index/memory.js';
import { Merger } from '../index/merger.js';
import { ifLost } from '../index/pages.js';
import type { Index } from '../index/view.js';
import type { Multipart } from '../objects.js';
import { isAbandoned, Lifecycle, multipartsWhere } from './lifecycle.js';
import { cancel } from './multiparts.js';
import { reap, type Reaper } from './reaper.js';
import type { BucketLog, BucketWriter } from './writer.js';

const [MERGE_MS, LIFECYCLE_MS, SWEEP_MS] = [1000, 2000, 60_000];
const AT_ONCE = 64;

export interface UpkeepParts {
  runtime: TabletRuntime;
  settings: Settings;
  memory: IndexMemory;
  log: BucketLog;
  index: Index;
  writer: BucketWriter;
  reaper: Reaper;
  /** Runs `paged` at format level 2, and otherwise `first`. */
  atLevel: <T>(paged: () => Promise<T>, first: () => Promise<T>) => Promise<T>;
}

function startMerging({ runtime, memory, log, index, atLevel }: UpkeepParts): Merger {
  const { machine } = log;
  const merger = new Merger(runtime.clock, index, memory, log, () => machine.usage.weight);
  const due = new Notifier();
  let counted = 0;
  const count = (weight: number): void => {
    memory.recentBytes += weight - counted;
    counted = weight;
  };
  const review = (): void => {
    if (machine.firstLevel || runtime.signal.aborted) return;
    // One bucket's backlog, as in a migration, is no reason for the others to write small runs.
    count(Math.min(machine.index.recent.weight, memory.tableBytes));
    if (machine.index.recent.weight >= memory.freezeBytes) due.notify();
  };
  log.commits.subscribe(review);
  runtime.signal.addEventListener('abort', () => count(0));
  review();
  const merge = async (): Promise<void> => {
    while (!machine.closed && (await merger.step()));
  };
  startTabletRoutine(runtime, {
    name: 'merging the index',
    everyMs: MERGE_MS,
    on: [due],
    round: () => atLevel(merge, () => Promise.resolve()),
  });
  return merger;
}

function startReleasing({ runtime, settings, log, index, writer, reaper, atLevel }: UpkeepParts): void {
  const [{ clock }, { machine }] = [runtime, log];
  const isDue = (multipart: Multipart): boolean =>
    isAbandoned(machine.settings, multipart, clock.wallMs(), settings.multipartExpiry);
  const abort = ({ key, id }: Multipart): Promise<unknown> =>
    atLevel<unknown>(
      () => writer.change({ key }, (draft) => cancel(draft, { key, id }, isDue)).catch(ifLost(null)),
      () => log.submit(['cancel', key, id]),
    );
  let sweep = new Deadline(clock, 0);
  startTabletRoutine(runtime, {
    name: 'releasing blobs',
    everyMs: HOLD_EVERY_MS / 2,
    async round() {
      // A closed bucket keeps pinging, so that the final block on its tablet stops it.
      if (machine.closed) return log.confirm();
      await reaper.round({
        upload: (id) => writer.release(id),
        garbage: (holding, garbage) =>
          atLevel<unknown>(
            () => writer.change({ key: garbage.key }, (draft) => reap(draft, holding, garbage)),
            () => log.submit(['release', holding]),
          ),
      });
      if (machine.usage.multiparts === 0 || !sweep.passed()) return;
      sweep = new Deadline(clock, Math.min(SWEEP_MS, settings.multipartExpiry));
      await mapLimited(await multipartsWhere(index, isDue), AT_ONCE, abort);
    },
  });
}

/** Starts a bucket's background work. Returns what tells why its space is not being given back. */
export function startUpkeep(parts: UpkeepParts): () => string | null {
  const { runtime, log, index, writer } = parts;
  const [merger, lifecycle] = [startMerging(parts), new Lifecycle(runtime.clock, runtime.signal, log, index, writer)];
  startReleasing(parts);
  startTabletRoutine(runtime, {
    name: 'applying lifecycle rules',
    everyMs: LIFECYCLE_MS,
    round: () => (log.machine.closed ? undefined : lifecycle.round()),
  });
  return () => merger.failure && `the index cannot be merged: ${merger.failure}`;
}
