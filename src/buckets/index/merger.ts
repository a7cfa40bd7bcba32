import type { BlobId } from '../../disk/blob-id.js';
import { type Clock, Deadline } from '../../runtime/clock.js';
import { messageOf } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { allFinished, sum } from '../../runtime/tasks.js';
import type { IndexMemory } from './memory.js';
import { DELETED } from './page.js';
import { LostPage } from './pages.js';
import { type Run, usedUp, worthMerging } from './runs.js';
import { pagesOf, type Place, type Table, TableBuilder, tableOf } from './table.js';
import { type Index, PAST } from './view.js';

/** With more runs than this, merges come before recent changes, and so in the end hold up the clients. */
const MANY_RUNS = 24;
/** A step ends after reading so many times a table's size, even if nothing of that is left. */
const READ_TABLES = 8;
const [NO_ROOM_RETRY_MS, LOST_RETRY_MS] = [5000, 30_000];

export type IndexCommand = ['freeze', at: number] | ['step', Place, Table | null, keep: BlobId[], drop: BlobId[]];

export interface MergerLog {
  submitWith(
    blobs: [cookie: number, bytes: Buffer][],
    mayUseReserve: boolean,
    command: (ids: BlobId[]) => IndexCommand,
  ): Promise<void>;
}

/**
 * Writes an index's recent changes as runs, and merges those, one logged step at a time. No step changes what the index
 * says. The smallest job goes first, so a large merge holds up nothing. A run with a lost page is left alone until a
 * salvage, since merging past the page would bring back older entries.
 */
export class Merger {
  /** Why its last step failed for lack of room. */
  failure: string | null = null;
  readonly #damaged = new Map<number, Deadline>();
  #rest: Deadline | null = null;
  /** The recent changes have been frozen for a merge of all runs. */
  #isShrinking = false;

  constructor(
    private readonly clock: Clock,
    private readonly index: Index,
    private readonly memory: IndexMemory,
    private readonly log: MergerLog,
    /** The weight of the entries that count. */
    private readonly liveWeight: () => number,
  ) {}

  /** Returns whether there was a step to take. */
  async step(): Promise<boolean> {
    const { state } = this.index;
    for (const [run, retry] of this.#damaged) if (retry.passed()) this.#damaged.delete(run);
    const isBloated = state.weight > 2 * this.liveWeight() + this.memory.tableBytes / 4;
    const mayUseReserve = isBloated || state.recent.weight > 4 * this.memory.tableBytes;
    if (this.#rest?.passed() === false) return false;
    const job = this.#nextJob(isBloated);
    if (!job) this.failure = null;
    else if (job === 'freeze') await this.log.submitWith([], true, () => ['freeze', state.serial + 1]);
    else await this.#write(job, mayUseReserve).catch((error: unknown) => this.#noteFailure(error));
    return job !== null;
  }

  #nextJob(isBloated: boolean): Place | 'freeze' | null {
    const { frozen, recent, runs, serial } = this.index.state;
    const begun = runs.filter(({ inputs }) => inputs.length > 0);
    const isFree = ({ run, next }: Run): boolean =>
      next === null && !this.#damaged.has(run) && !begun.some(({ inputs }) => inputs.includes(run));
    const shrinks = isBloated && !frozen && runs.every(isFree);
    if (shrinks && !this.#isShrinking && recent.weight > 0) {
      this.#isShrinking = true;
      return 'freeze';
    }
    const group = shrinks && runs.length > 1 ? runs : worthMerging(runs, isFree);
    if (!frozen) this.#isShrinking = false;
    const fresh = { run: serial + 1, age: group[0]?.age ?? 0, inputs: group.map(({ run }) => run), next: '' };
    const weightOf = (job: Place): number => sum(this.#inputsOf(job).map(({ weight }) => weight));
    const [merge = null] = [...begun, ...(group.length > 0 ? [fresh] : [])]
      .filter(({ inputs }) => !inputs.some((run) => this.#damaged.has(run)))
      .sort((left, right) => weightOf(left) - weightOf(right));
    if (merge && runs.length > MANY_RUNS) return merge;
    if (!frozen) return recent.weight >= this.memory.freezeBytes ? 'freeze' : merge;
    return runs.find(({ run }) => run === frozen.at) ?? { run: frozen.at, age: frozen.at, inputs: [], next: '' };
  }

  #inputsOf({ inputs }: Place): Run[] {
    return this.index.state.runs.filter(({ run }) => inputs.includes(run));
  }

  async #write(job: Place, mayUseReserve: boolean): Promise<void> {
    const { index, memory } = this;
    const { state, pages } = index;
    const { run, age, inputs } = job;
    const oldest = state.runs.findLast((one) => one.run !== run);
    // Beneath the oldest run there is nothing to hide.
    const keepsDeletions = oldest !== undefined && !inputs.includes(oldest.run);
    const trees = state.frozen?.at === run ? [state.frozen.entries.tree] : [];
    const cursor = index.viewOf(trees, this.#inputsOf(job)).scan(job.next ?? PAST, PAST, { uncached: true });
    const [builder, place] = [new TableBuilder(memory.leafBytes), { run, age, inputs, next: null as string | null }];
    while (place.next === null && (await cursor.next())) {
      const isFull = builder.weight >= memory.tableBytes;
      if (isFull || (cursor.steps % 64 === 0 && cursor.readBytes > READ_TABLES * memory.tableBytes))
        place.next = cursor.key;
      else if (keepsDeletions || cursor.value !== DELETED) builder.add(cursor.key, cursor.value);
    }
    const old = await allFinished(
      usedUp(state.runs, place).map(async (table) => pagesOf(table, await pages.directory(table))),
    );
    const [blobs, drop] = [builder.finish(place), old.flat().map(({ id }) => id)];
    await this.log.submitWith(blobs, mayUseReserve, (ids) => {
      const [id, [, directory] = []] = [ids.at(-1), blobs.at(-1)];
      if (id && directory) pages.keep(id, directory);
      return ['step', place, id ? tableOf(id, builder.leaves) : null, ids, drop];
    });
    pages.forget(drop);
    this.failure = null;
  }

  #noteFailure(error: unknown): void {
    if (error instanceof LostPage) {
      for (const { run, tables } of this.index.state.runs)
        if (tables.includes(error.table)) this.#damaged.set(run, new Deadline(this.clock, LOST_RETRY_MS));
    } else if (isFault(error, 'NO_SPACE')) {
      [this.failure, this.#rest] = [messageOf(error), new Deadline(this.clock, NO_ROOM_RETRY_MS)];
    } else throw error;
  }
}
