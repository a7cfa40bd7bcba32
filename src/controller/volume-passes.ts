import type { Pass, Stream } from '../copy/copy-job.js';
import { STATIC_GROUP } from '../distconf/config.js';
import type { Bridge } from '../proxyproxy/view.js';
import { Fault, isFault } from '../runtime/fault.js';
import { ignore } from '../runtime/tasks.js';
import type { Entry } from '../tablets/catalog.js';
import type { Directory } from '../tablets/directory.js';
import type { Client } from '../tablets/tablet.js';
import type { Selection } from '../volumes/consistency/replica-jobs.js';
import { describeRange } from '../volumes/tablet/lost-blocks.js';
import type { VolumeApi } from '../volumes/tablet/tablet.js';
import { STEP_TIMEOUT_MS } from './tablet-passes.js';

type Step = (volume: Client<VolumeApi>, after: number, entry: Entry) => Promise<number | null>;

/**
 * The volumes' share of the copy jobs. Only a volume's tablet may touch its replicas, so each step is a call to that.
 */
export class VolumePasses {
  constructor(
    private readonly directory: Directory,
    private readonly bridge: Bridge,
  ) {}

  /**
   * Gives these nodes the rows of a group that they lack. The dirty marks in each volume's log are the cursor. What is
   * lost is named, and all else is copied. A rejoin, which gives `mayLose`, counts a stopped volume among its losses.
   * Any other job then fails, or it could give up the last copy of that volume.
   */
  copy(group: number, nodes: () => string[], mayLose?: () => boolean): Required<Pick<Stream, 'passes' | 'measure'>> {
    const selection = (): Selection => ({ generation: this.bridge.config().generation, group, nodes: nodes() });
    const walk = this.#walk.bind(this, group, '');
    const pass: Pass = async function* (_, work) {
      // A step's size is known only afterwards, so the next one pays for it.
      let owedBytes = 0;
      const skips = new Map<number, number[]>();
      const failures: string[] = [];
      let refused = false as boolean;
      const step: Step = async (volume, after, { id, name }) => {
        const skip = skips.get(id) ?? [];
        const atLoss = !mayLose ? 'spare' : mayLose() ? 'accept' : 'stop';
        const copied = await work.paced(owedBytes, () => volume.copy({ ...selection(), after, skip, atLoss }));
        const named = (copied.lost ?? []).map((range) => `in volume ${name}, ${describeRange(range)} are lost`);
        work.count({ copiedBytes: (owedBytes = copied.copiedBytes), faults: named.length, named });
        if (copied.left) skips.set(id, [...skip, copied.left.region]);
        // The loss may have been accepted since the step that met it, and then the region must be copied again.
        if (copied.left?.refused && atLoss !== 'stop')
          failures.push(`in volume ${name}, lost blocks keep a region from being copied`);
        else if (copied.left?.refused) refused = true;
        return copied.next;
      };
      yield* walk(step, (what, { code, message }) => {
        if (code !== 'DAMAGED') failures.push(`in ${what}, ${message}`);
        else if (mayLose) work.count({ faults: 1, named: [`${what} is stopped, so its data cannot be copied`] });
        else failures.push(`${what} is stopped, so its data cannot be copied; salvage or delete it`);
      });
      if (failures[0] !== undefined) throw new Fault('DAMAGED', failures[0]);
      if (!refused) return;
      if (mayLose?.()) throw new Fault('RACE', 'the losses have just been accepted');
      work.count({ faults: 1 });
    };
    return { passes: [pass], measure: () => this.#measure(group, selection) };
  }

  /** Compares the volumes whose log lies in this group, so that each is compared once. */
  verify(group: number, repair: boolean): Required<Pick<Stream, 'passes' | 'measure'>> {
    const pass: Pass = (from, work) => {
      let owedBytes = 0;
      return this.#walk(
        group,
        from,
        async (volume, after, { name, groups }) => {
          if (groups[0] !== group) return null;
          const { tally, next } = await work.paced(owedBytes, () => volume.verify({ after, repair }));
          owedBytes = tally.copiedBytes;
          work.count({ ...tally, named: tally.named.map((fault) => `in volume ${name}, ${fault}`) });
          return next;
        },
        (what, { code, message }) => {
          // `TabletPasses.inspect` names the volumes that are stopped.
          if (code !== 'DAMAGED') work.count({ faults: 1, named: [`in ${what}, ${message}`] });
        },
      );
    };
    return { passes: [pass], measure: () => this.#measure(group, () => null) };
  }

  async *#measure(group: number, selection: () => Selection | null): AsyncGenerator<number> {
    let sizeBytes = 0;
    const steps = this.#walk(
      group,
      '',
      async (volume, after, { groups }) => {
        const measured =
          selection() || groups[0] === group ? await volume.measure({ selection: selection(), after }) : null;
        sizeBytes = measured?.sizeBytes ?? 0;
        return measured?.next ?? null;
      },
      ignore,
    );
    while (!(await steps.next()).done) yield sizeBytes;
  }

  /**
   * A point to resume after is a volume's id and a position in it. A volume that is stopped or fails is reported to
   * `onDamage`, and skipped.
   */
  async *#walk(
    group: number,
    from: string,
    step: Step,
    onDamage: (what: string, fault: Fault) => void,
  ): AsyncGenerator<string> {
    if (group === STATIC_GROUP) return;
    const [firstId = 0, position = 0] = from.split(' ').map(Number);
    const { entries } = await this.directory.list(STEP_TIMEOUT_MS).catch((error: unknown) => {
      if (!isFault(error, 'DAMAGED')) throw error;
      onDamage('the catalog', error);
      return { entries: [] };
    });
    const volumes = entries.filter(
      ({ kind, id, groups }) => kind === 'volume' && id >= firstId && groups.includes(group),
    );
    for (const entry of volumes.sort((left, right) => left.id - right.id)) {
      const volume = this.directory.router.open<VolumeApi>(entry, STEP_TIMEOUT_MS);
      for (let after: number | null = entry.id === firstId ? position : 0; after !== null;) {
        after = await step(volume, after, entry).catch((error: unknown) => {
          if (!isFault(error, 'GONE', 'DAMAGED', 'CORRUPT')) throw error;
          if (error.code !== 'GONE') onDamage(`volume ${entry.name}`, error);
          return null;
        });
        yield after === null ? `${entry.id + 1} 0` : `${entry.id} ${after}`;
      }
    }
  }
}

/** Makes a stream go on to the volumes once it has done the blobs. */
export function withVolumes<S extends Stream>(stream: S, volumes: Required<Pick<Stream, 'passes' | 'measure'>>): S {
  const own = stream.measure?.bind(stream);
  stream.passes.push(...volumes.passes);
  stream.measure = async function* (cursor) {
    if (own) yield* own(cursor);
    if (cursor.pass < stream.passes.length) yield* volumes.measure(cursor);
  };
  return stream;
}
