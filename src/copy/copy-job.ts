import { backoffMs, Deadline, sleep } from '../runtime/clock.js';
import { Fault, isFault } from '../runtime/fault.js';
import { Rate } from '../runtime/rate.js';
import type { Runtime } from '../runtime/runtime.js';
import { mapLimited, sum } from '../runtime/tasks.js';

const STREAMS_AT_ONCE = 4;
const SAVE_EVERY_MS = 500;
/** A shorter wait, as for a new config to spread, is no stall. */
const STALL_MS = 500;

export interface Cursor {
  pass: number;
  after: string;
  copiedBytes: number;
}

/** One scan of an input set. Each yield is a point to resume after: all before it is durable in the output set. */
export type Pass = (after: string, copied: (sizeBytes: number) => void) => AsyncIterable<string>;

/** An independent share of a job, such as one group. Doing any part of it twice must be harmless. */
export interface Stream {
  passes: Pass[];
  /** What is left to copy from a cursor on, for the progress report. It yields as it counts. */
  measure?: (cursor: Cursor) => AsyncIterable<number>;
  loadCursor(): Promise<Cursor | null>;
  saveCursor(cursor: Cursor): Promise<void>;
}

export interface CopyProgress {
  copiedBytes: number;
  totalBytes: number;
  /** Over the last few seconds. */
  bytesPerSecond: number;
  /** Rises with every piece of work, also one that copies nothing. */
  steps: number;
  /** Why a stream is not getting on. */
  stall: string | null;
}

/** The copy machine: runs streams from their durable cursors, for as long as it takes, until its runtime stops. */
export class CopyJob {
  readonly #runtime: Runtime;
  readonly #streams: Stream[];
  readonly #cursors = new Map<Stream, Cursor>();
  readonly #stalls = new Map<Stream, { cause: string; reported: Deadline }>();
  readonly #rate: Rate;
  #totalBytes = 0;
  #steps = 0;

  constructor(runtime: Runtime, streams: Stream[]) {
    this.#runtime = runtime;
    this.#streams = streams;
    this.#rate = new Rate(runtime.clock);
  }

  get progress(): CopyProgress {
    const copiedBytes = sum([...this.#cursors.values()].map((cursor) => cursor.copiedBytes));
    const stall = [...this.#stalls.values()].find(({ reported }) => reported.passed())?.cause ?? null;
    return {
      copiedBytes,
      totalBytes: Math.max(copiedBytes, this.#totalBytes),
      bytesPerSecond: this.#rate.perSecond,
      steps: this.#steps,
      stall,
    };
  }

  async run(): Promise<void> {
    const loaded = await mapLimited(this.#streams, STREAMS_AT_ONCE, (stream) =>
      this.#insist(stream, () => this.#load(stream)),
    );
    await mapLimited(loaded, STREAMS_AT_ONCE, ([stream, cursor]) =>
      this.#insist(stream, () => this.#copy(stream, cursor)),
    );
  }

  async #load(stream: Stream): Promise<[Stream, Cursor]> {
    const cursor = (await stream.loadCursor()) ?? { pass: 0, after: '', copiedBytes: 0 };
    let leftBytes = 0;
    for await (const sizeBytes of stream.measure?.(cursor) ?? []) {
      leftBytes += sizeBytes;
      this.#step(stream);
    }
    this.#cursors.set(stream, cursor);
    this.#totalBytes += cursor.copiedBytes + leftBytes;
    return [stream, cursor];
  }

  async #copy(stream: Stream, cursor: Cursor): Promise<void> {
    let save = new Deadline(this.#runtime.clock, SAVE_EVERY_MS);
    const copied = (sizeBytes: number): void => {
      cursor.copiedBytes += sizeBytes;
      this.#rate.add(sizeBytes);
    };
    for (const pass of stream.passes.slice(cursor.pass)) {
      for await (const after of pass(cursor.after, copied)) {
        cursor.after = after;
        this.#step(stream);
        if (!save.passed()) continue;
        await stream.saveCursor({ ...cursor });
        save = new Deadline(this.#runtime.clock, SAVE_EVERY_MS);
      }
      cursor.pass += 1;
      cursor.after = '';
    }
    await stream.saveCursor({ ...cursor });
  }

  #step(stream: Stream): void {
    if (this.#runtime.signal.aborted) throw new Fault('STOPPED', 'the job was stopped');
    this.#steps += 1;
    this.#stalls.delete(stream);
  }

  async #insist<T>(stream: Stream, work: () => Promise<T>): Promise<T> {
    for (let attempt = 0; ; attempt++) {
      try {
        const result = await work();
        this.#step(stream);
        return result;
      } catch (error) {
        if (!isFault(error) || error.code === 'STOPPED' || this.#runtime.signal.aborted) throw error;
        if (!this.#stalls.has(stream)) attempt = 0;
        const reported = this.#stalls.get(stream)?.reported ?? new Deadline(this.#runtime.clock, STALL_MS);
        this.#stalls.set(stream, { cause: error.message, reported });
        await sleep(this.#runtime.clock, backoffMs(attempt, 10, 1000), this.#runtime.signal);
      }
    }
  }
}
