import { type Cursor, NOTHING, type Pass, type Stream } from '../copy/copy-job.js';
import type { Clock } from '../runtime/clock.js';
import { Fault, isFault } from '../runtime/fault.js';
import { batches, mapLimited, sum } from '../runtime/tasks.js';
import { MiB } from '../runtime/units.js';
import type { Entry, Origin } from '../tablets/catalog.js';
import type { Directory } from '../tablets/directory.js';
import { Volume } from '../volumes/client/volume.js';
import { CHUNK_BYTES, pieces, type Range } from '../volumes/geometry.js';
import type { VolumeApi } from '../volumes/tablet/tablet.js';
import { STEP_TIMEOUT_MS } from './tablet-passes.js';

/** What a clone copies between two flushes. */
const BATCH_BYTES = 8 * MiB;
const PIECES_AT_ONCE = 8;

/** Merges a volume's hidden layers. The volume's log is the cursor. */
export function mergeStream(directory: Directory, entry: Entry): Stream {
  const volume = directory.router.open<VolumeApi>(entry, STEP_TIMEOUT_MS);
  const pass: Pass = async function* (_, work) {
    // A step's size is known only afterwards, so the next one pays for it.
    for (let step = { copiedBytes: 0, done: false }; !step.done; yield '') {
      step = await work.paced(step.copiedBytes, () => volume.merge({}));
      work.count({ copiedBytes: step.copiedBytes });
    }
  };
  const measure = async function* (): AsyncGenerator<number> {
    yield (await volume.layers({ measured: true })).mergeBytes ?? 0;
  };
  return { passes: [pass], measure };
}

/**
 * Fills a clone from its snapshot. The cursor is in the catalog, and writing a range twice is harmless. The clone's
 * first session ends before any client may open it, so a controller that was frozen meanwhile writes nothing there.
 */
export function cloneStream(clock: Clock, directory: Directory, source: Entry, clone: Entry, origin: Origin): Stream {
  const { snapshot } = origin;
  const from = directory.router.open<VolumeApi>(source, STEP_TIMEOUT_MS);
  const to = directory.router.open<VolumeApi>(clone, STEP_TIMEOUT_MS);
  const note = (progress: Pick<Origin, 'offset' | 'copiedBytes'> | null): Promise<unknown> =>
    directory.catalog(STEP_TIMEOUT_MS).fill({ kind: clone.kind, name: clone.name, tablet: clone.id, progress });
  const reader = new Volume(clock, from, clone.sizeBytes, {
    session: '',
    known: [0, 0],
    hold: null,
    version: { snapshot },
  });

  async function* written(first: number): AsyncGenerator<{ end: number; ranges: Range[] }> {
    for (let offset = first; offset < clone.sizeBytes;) {
      const { end, ranges } = await from.allocated({ offset, length: clone.sizeBytes - offset, snapshot });
      yield { end, ranges };
      offset = end;
    }
  }

  const copy: Pass = async function* (after, work) {
    const writer = new Volume(clock, to, clone.sizeBytes, { session: '', known: (await to.mark({})).mark, hold: null });
    const copyAll = async (ranges: Range[]): Promise<void> => {
      await mapLimited(ranges, PIECES_AT_ONCE, async ({ offset, length }) =>
        writer.write(offset, await reader.read(offset, length), false),
      );
      if (!(await writer.flush())) throw new Fault('RACE', 'unflushed writes of the clone were lost');
    };
    try {
      for await (const { end, ranges } of written(Number(after))) {
        const all = ranges.flatMap(({ offset, length }) => pieces(offset, length, CHUNK_BYTES));
        for (const batch of batches(all, BATCH_BYTES, ({ length }) => length)) {
          const copiedBytes = sum(batch.map(({ length }) => length));
          await work.paced(copiedBytes, () => copyAll(batch));
          work.count({ copiedBytes });
          yield String(Math.max(...batch.map(({ offset, length }) => offset + length)));
        }
        yield String(end);
      }
    } catch (error) {
      // Another controller has filled the clone, and died before it told the catalog.
      if (!isFault(error, 'FENCED')) throw error;
    }
    await to.endFirstSession({});
    await note(null);
  };

  const cursor: Cursor = { ...NOTHING, pass: 0, after: String(origin.offset), copiedBytes: origin.copiedBytes };
  return {
    passes: [copy],
    async *measure({ after }) {
      for await (const { ranges } of written(Number(after))) yield sum(ranges.map(({ length }) => length));
    },
    loadCursor: () => Promise.resolve(cursor),
    async saveCursor({ pass, after, copiedBytes }) {
      if (pass === 0) await note({ offset: Number(after), copiedBytes });
    },
  };
}
