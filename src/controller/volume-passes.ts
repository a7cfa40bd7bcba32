import type { Pass, Stream } from '../copy/copy-job.js';
import { STATIC_GROUP } from '../distconf/config.js';
import type { Bridge } from '../proxyproxy/view.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Entry } from '../tablets/catalog.js';
import type { Directory } from '../tablets/directory.js';
import type { Client } from '../tablets/tablet.js';
import type { Selection } from '../tablets/volume/upkeep.js';
import type { VolumeApi } from '../tablets/volume/volume.js';

/** Short, so that a stall shows. */
const STEP_TIMEOUT_MS = 20_000;

type Step = (volume: Client<VolumeApi>, after: number, entry: Entry) => Promise<number | null>;

/** The volumes' share of the copy jobs. Only a volume's tablet may touch its replicas, so each step is a call to that. */
export class VolumePasses {
  constructor(
    private readonly directory: Directory,
    private readonly bridge: Bridge,
  ) {}

  /** Gives these nodes the rows of a group that they lack. The dirty marks in each volume's log are the cursor. */
  copy(group: number, nodes: () => string[]): Required<Pick<Stream, 'passes' | 'measure'>> {
    const selection = (): Selection => ({ generation: this.bridge.config().generation, group, nodes: nodes() });
    const walk = (step: Step): AsyncGenerator<string> => this.#walk(group, '', step, true);
    const pass: Pass = (_, work) => {
      // A step's size is known only afterwards, so the next one pays for it.
      let owedBytes = 0;
      return walk(async (volume, after) => {
        const { copiedBytes, next } = await work.paced(owedBytes, () => volume.copy({ ...selection(), after }));
        work.count({ copiedBytes: (owedBytes = copiedBytes) });
        return next;
      });
    };
    return { passes: [pass], measure: () => this.#measure(group, selection) };
  }

  /** Compares the volumes whose log lies in this group, so that each is compared once. */
  verify(group: number, repair: boolean): Required<Pick<Stream, 'passes' | 'measure'>> {
    const pass: Pass = (from, work) => {
      let owedBytes = 0;
      return this.#walk(group, from, async (volume, after, { name, groups }) => {
        if (groups[0] !== group) return null;
        const { tally, next } = await work.paced(owedBytes, () => volume.verify({ after, repair }));
        owedBytes = tally.copiedBytes;
        work.count({ ...tally, named: tally.named.map((fault) => `in volume ${name}, ${fault}`) });
        return next;
      });
    };
    return { passes: [pass], measure: () => this.#measure(group, () => null) };
  }

  async *#measure(group: number, selection: () => Selection | null): AsyncGenerator<number> {
    let sizeBytes = 0;
    const steps = this.#walk(group, '', async (volume, after, { groups }) => {
      const measured =
        selection() || groups[0] === group ? await volume.measure({ selection: selection(), after }) : null;
      sizeBytes = measured?.sizeBytes ?? 0;
      return measured?.next ?? null;
    });
    while (!(await steps.next()).done) yield sizeBytes;
  }

  /**
   * A point to resume after is a volume's id and a position in it. A tablet that is stopped has no word on its rows, and
   * `status` names it. A walk that must be `whole` goes through the others and then fails, or their last copy could be given up.
   */
  async *#walk(group: number, from: string, step: Step, whole = false): AsyncGenerator<string> {
    if (group === STATIC_GROUP) return;
    const [firstId = 0, position = 0] = from.split(' ').map(Number);
    const { entries } = await this.directory.list(STEP_TIMEOUT_MS).catch((error: unknown) => {
      if (!whole && isFault(error, 'DAMAGED')) return { entries: [] };
      throw error;
    });
    const volumes = entries.filter(
      ({ kind, id, groups }) => kind === 'volume' && id >= firstId && groups.includes(group),
    );
    let stopped = null as string | null;
    for (const entry of volumes.sort((left, right) => left.id - right.id)) {
      const volume = this.directory.router.open<VolumeApi>(entry, STEP_TIMEOUT_MS);
      for (let after: number | null = entry.id === firstId ? position : 0; after !== null;) {
        after = await step(volume, after, entry).catch((error: unknown) => {
          if (!isFault(error, 'GONE', 'DAMAGED')) throw error;
          if (error.code === 'DAMAGED') stopped ??= entry.name;
          return null;
        });
        yield after === null ? `${entry.id + 1} 0` : `${entry.id} ${after}`;
      }
    }
    if (whole && stopped !== null)
      throw new Fault(
        'DAMAGED',
        `volume ${stopped} is stopped, so its data cannot be copied; bring back what it lacks, or delete it`,
      );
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
