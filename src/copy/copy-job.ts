import { type BlobId, describeBlob } from '../disk/blob-id.js';
import { backoffMs, Deadline } from '../runtime/clock.js';
import { Fault, isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import { Rate } from '../runtime/rate.js';
import type { Runtime } from '../runtime/runtime.js';
import { mapLimited, sum } from '../runtime/tasks.js';
import type { Pacer } from './pacer.js';

const STREAMS_AT_ONCE = 4;
const SAVE_EVERY_MS = 500;
/** A shorter wait, as for a new config to spread, is no stall. */
const STALL_MS = 500;
const LONGEST_BACKOFF_MS = 1000;
export const MAX_NAMED = 100;
/** A stream that met losses rests for five times as long as it ran, within these bounds, and then looks again. */
const LEAST_REST_MS = 1000;
const LONGEST_REST_MS = 20_000;

/** What a job has done, and found. */
export interface Tally {
  /** For a job that only compares: what it has compared. */
  copiedBytes: number;
  /** Copies that were wrong, or blobs that could not be rebuilt. */
  faults: number;
  mended: number;
  /** Of the faults, the first few. */
  named: string[];
  /** Copies that could not be compared. */
  unchecked: number;
}

export interface Cursor extends Tally {
  pass: number;
  after: string;
}

/** The tablets that blobs belong to. */
export interface Owners {
  /** Names what is lost with blobs that no store has. Blobs that nothing needs are left out. */
  explain(ids: BlobId[]): Promise<string[]>;
  /** For blobs that one pile keeps and another calls garbage: counts those that should be gone. */
  arbitrate(ids: BlobId[], repair: boolean): Promise<Partial<Tally>>;
}

/** For blobs whose tablet cannot be asked. */
export const blobsInWords = (ids: BlobId[]): string[] =>
  ids.map((id) => `no sound copy of blob ${describeBlob(id)} is left`);

const NO_OWNERS: Owners = {
  explain: (ids) => Promise.resolve(blobsInWords(ids)),
  arbitrate: () => Promise.resolve({}),
};

/** What a `CopyJob` gives each of its passes. */
export interface Work {
  owners: Owners;
  /** Runs one batch when the controls let it. */
  paced<T>(sizeBytes: number, batch: () => Promise<T>): Promise<T>;
  count(more: Partial<Tally>): void;
}

/** One scan of an input set. Each yield is a point to resume after: all before it is durable in the output set. */
export type Pass = (after: string, work: Work) => AsyncIterable<string>;

/** An independent share of a job, such as one group. Doing any part of it twice must be harmless. */
export interface Stream {
  passes: Pass[];
  /** What is left to copy from a cursor on, for the progress report. It yields as it counts. */
  measure?: (cursor: Cursor) => AsyncIterable<number>;
  loadCursor?: () => Promise<Cursor | null>;
  saveCursor?: (cursor: Cursor) => Promise<void>;
  /** While this is false, a stream that has met losses copies all else, and then starts over instead of ending. */
  mayLose?: () => boolean;
}

/** The losses that keep a stream or a job from ending. */
export interface Refusal {
  lost: string[];
  /** How many times the passes have run to their end and met losses. */
  rounds: number;
}

export interface CopyProgress extends Tally {
  totalBytes: number;
  /** Over the last few seconds. */
  bytesPerSecond: number;
  /** Rises with every piece of work, also one that copies nothing. */
  steps: number;
  /** Why a stream is not getting on. */
  stall: string | null;
  /** Only once nothing else is left to copy. */
  refusal?: Refusal;
}

interface Task {
  stream: Stream;
  cursor: Cursor | null;
  running: boolean;
  stall: { cause: string; attempts: number; reported: Deadline; retry: Deadline } | null;
  refusal: Refusal | null;
  /** When to look again after a refusal. */
  rest?: Deadline;
}

export const NOTHING: Tally = { copiedBytes: 0, faults: 0, mended: 0, named: [], unchecked: 0 };

function added(tally: Tally, more: Partial<Tally>): Tally {
  const total = (field: Exclude<keyof Tally, 'named'>): number => sum([tally[field], more[field] ?? 0]);
  const named = [...tally.named, ...(more.named ?? [])].slice(0, MAX_NAMED);
  return {
    copiedBytes: total('copiedBytes'),
    faults: total('faults'),
    mended: total('mended'),
    named,
    unchecked: total('unchecked'),
  };
}

/**
 * The copy machine: runs the streams of one job, a few at a time, in the order given. A cursor is saved only behind
 * work that is durable, and repeating work is harmless, so another controller can resume the job at any point.
 *
 * The controller's `Jobs` calls `run` once, and reads `progress`. Each stream loads its cursor, measures what is left,
 * and goes through its passes at the `Pacer`'s rate. A stream that fails is tried again while the others go on. One
 * that is no longer wanted throws STOPPED, and is dropped without entering `finished`. `run` ends when no stream is
 * left, or throws once the runtime stops.
 */
export class CopyJob<S extends Stream = Stream> {
  /** The streams that ran to their end, with what each has found. */
  readonly finished = new Map<S, Tally>();
  readonly #tasks: (Task & { stream: S })[];
  readonly #open: Set<Task & { stream: S }>;
  readonly #turns = new Notifier();
  readonly #rate: Rate;
  #totalBytes = 0;
  #steps = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly pacer: Pacer,
    readonly streams: S[],
    private readonly owners = NO_OWNERS,
  ) {
    this.#tasks = streams.map((stream) => ({ stream, cursor: null, running: false, stall: null, refusal: null }));
    this.#open = new Set(this.#tasks);
    this.#rate = new Rate(runtime.clock);
  }

  get progress(): CopyProgress {
    const tally = this.#tasks.reduce((total, { cursor }) => added(total, cursor ?? {}), NOTHING);
    const stall = [...this.#open].find((task) => task.stall?.reported.passed())?.stall?.cause ?? null;
    const totalBytes = this.#open.size === 0 ? tally.copiedBytes : Math.max(tally.copiedBytes, this.#totalBytes);
    const progress = { ...tally, totalBytes, bytesPerSecond: this.#rate.perSecond, steps: this.#steps, stall };
    const refusals = [...this.#open].flatMap(({ refusal }) => refusal ?? []);
    if (refusals.length === 0 || refusals.length < this.#open.size) return progress;
    const lost = [...new Set(refusals.flatMap((refusal) => refusal.lost))].slice(0, MAX_NAMED);
    const rounds = Math.min(...refusals.map((refusal) => refusal.rounds));
    const cause = `all else is copied, but ${lost[0] ?? ''}; run the rejoin again to see the ways out`;
    return { ...progress, stall: stall ?? cause, refusal: { lost, rounds } };
  }

  async run(): Promise<void> {
    await mapLimited(this.#tasks, STREAMS_AT_ONCE, (task) => this.#attempt(task, () => this.#load(task)));
    await Promise.all(Array.from({ length: STREAMS_AT_ONCE }, () => this.#work()));
  }

  async #work(): Promise<void> {
    while (this.#open.size > 0) {
      this.#checkStopped();
      const idle = [...this.#open].filter(({ running }) => !running);
      const task = idle.find(({ stall, rest }) => (stall?.retry ?? rest)?.passed() ?? true);
      if (task) await this.#attempt(task, () => this.#copy(task));
      else
        await this.#turns.next(
          this.runtime.clock,
          Math.min(
            LONGEST_BACKOFF_MS,
            ...idle.map(({ stall, rest }) => 1 + ((stall?.retry ?? rest)?.remainingMs ?? 0)),
          ),
        );
    }
  }

  async #load(task: Task): Promise<Cursor> {
    const cursor = (await task.stream.loadCursor?.()) ?? { ...NOTHING, pass: 0, after: '' };
    let leftBytes = 0;
    for await (const sizeBytes of task.stream.measure?.(cursor) ?? []) {
      leftBytes += sizeBytes;
      this.#step(task);
    }
    this.#totalBytes += cursor.copiedBytes + leftBytes;
    return (task.cursor = cursor);
  }

  async #copy(task: Task & { stream: S }): Promise<void> {
    const { runtime } = this;
    const { stream } = task;
    const cursor = task.cursor ?? (await this.#load(task));
    const startMs = runtime.clock.monotonicMs();
    const work: Work = {
      owners: this.owners,
      paced: (sizeBytes, batch) => this.pacer.run(runtime, sizeBytes, batch),
      count: (more) => {
        Object.assign(
          cursor,
          added(cursor, { ...more, named: more.named?.filter((one) => !cursor.named.includes(one)) ?? [] }),
        );
        this.#rate.add(more.copiedBytes ?? 0);
      },
    };
    const isRefused = (): boolean => cursor.faults > 0 && stream.mayLose?.() === false;
    let save = new Deadline(runtime.clock, SAVE_EVERY_MS);
    for (const pass of stream.passes.slice(cursor.pass)) {
      for await (const after of pass(cursor.after, work)) {
        cursor.after = after;
        this.#step(task);
        // No cursor is saved past a loss: a controller of the first release would go on from it, and overlook the loss.
        if (!save.passed() || isRefused()) continue;
        await stream.saveCursor?.({ ...cursor });
        save = new Deadline(runtime.clock, SAVE_EVERY_MS);
      }
      cursor.pass += 1;
      cursor.after = '';
    }
    if (isRefused()) {
      const restMs = 5 * (runtime.clock.monotonicMs() - startMs);
      task.refusal = { lost: cursor.named, rounds: (task.refusal?.rounds ?? 0) + 1 };
      task.rest = new Deadline(runtime.clock, Math.min(LONGEST_REST_MS, Math.max(LEAST_REST_MS, restMs)));
      Object.assign(cursor, { pass: 0, faults: 0, named: [] });
      await stream.saveCursor?.({ ...cursor });
      return;
    }
    await stream.saveCursor?.({ ...cursor });
    this.finished.set(stream, cursor);
    this.#open.delete(task);
  }

  async #attempt(task: Task & { stream: S }, work: () => Promise<unknown>): Promise<void> {
    const { clock } = this.runtime;
    task.running = true;
    try {
      await work();
      this.#step(task);
    } catch (error) {
      this.#checkStopped();
      if (!isFault(error)) throw error;
      if (error.code === 'STOPPED') this.#open.delete(task);
      const { attempts = 0, reported = new Deadline(clock, STALL_MS) } = task.stall ?? {};
      task.stall = {
        cause: error.message,
        attempts: attempts + 1,
        reported,
        retry: new Deadline(clock, backoffMs(attempts, 10, LONGEST_BACKOFF_MS)),
      };
    } finally {
      task.running = false;
      this.#turns.notify();
    }
  }

  #step(task: Task): void {
    this.#checkStopped();
    this.#steps += 1;
    task.stall = null;
  }

  #checkStopped(): void {
    if (this.runtime.signal.aborted) throw new Fault('STOPPED', 'the job was stopped');
  }
}
