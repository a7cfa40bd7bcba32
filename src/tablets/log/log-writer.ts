import { type BlobId, blobId, LOG_CHANNEL, ORIGIN, type Position, positionOf } from '../../disk/blob-id.js';
import type { Actor } from '../../disk/requests.js';
import { Deadline } from '../../runtime/clock.js';
import { Fault } from '../../runtime/fault.js';
import { Notifier } from '../../runtime/notifier.js';
import type { Runtime } from '../../runtime/runtime.js';
import { type Deferred, deferred } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';
import type { CallContext, RequestId, TabletRecord } from '../tablet.js';
import type { Channels } from './channels.js';
import type { DataWriter, Namer } from './data-writer.js';
import { encodeBlob, type LogEntry, type LoggedCommand } from './entry.js';
import type { SpaceShortage } from './space-shortage.js';
import type { AnyState } from './state.js';

const MAX_COMMANDS = 512;
const MAX_BATCH_BYTES = 2 * MiB;
/** An entry that is in flight for longer counts as stalled. */
const STALL_MS = 250;

export interface Submission {
  /** Left out to ask only for an entry. */
  command?: unknown;
  /**
   * Makes the command, at once, from the id of its blob. It is not called for a request that has been seen or given up.
   * Once it has been, the command is applied or the tablet stops, so later commands may build on it.
   */
  decide?: (blob: BlobId | null) => unknown;
  context?: CallContext | undefined;
  /** The command's blob, if it has been written already. */
  blob?: BlobId;
  /** The command's blob, if it is to be written at the same time as the entry. */
  data?: Buffer;
  /** Other blobs that have been written, and that the command keeps. */
  written?: BlobId[];
  checkpoint?: LogEntry<unknown>['snapshot'];
  lost?: BlobId[];
}

interface Queued {
  submission: Submission;
  command: unknown;
  blob: BlobId | null;
  done: Deferred<unknown>;
}

/** The submissions of one entry. */
interface Batch {
  queued: Queued[];
  /** The bytes of the commands and of the blobs beside them. */
  weight: number;
  /** Names the blobs beside the entry. */
  namer: Namer | null;
}

/** About the bytes of a command in an entry. Packing it twice would cost more. */
function weightOf(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return 2 + value.length;
  let weight = 8;
  if (typeof value === 'object' && value !== null)
    for (const item of Array.isArray(value) ? (value as unknown[]) : Object.values(value)) weight += weightOf(item);
  return weight;
}

export const waitedTooLong = (): Fault => new Fault('TIMEOUT', 'the request waited too long for the log');

/**
 * Appends to the log of one generation of a tablet. One entry is in flight at a time, and all that arrives meanwhile
 * shares the next. So only the last entry can be half written, and the state holds only what is durable.
 *
 * `TabletLog`, `Collector` and `Losses` call `append`. Each batch becomes one entry, which is put to every pile that
 * takes data, applied to the state, and only then answered. The first entry says where the previous generation's log
 * ended. A write that fails stops the tablet, as only the next generation can tell whether the entry is there.
 */
export class LogWriter {
  readonly commits = new Notifier();
  /** The flags of all entries up to here have reached every pile. */
  confirmed: Position = ORIGIN;
  /** Whether the last entry depends on blobs written beside it. */
  endsOpen = false;
  readonly #batches: Batch[] = [];
  /** What the request table will learn from the commands that are not yet applied. */
  readonly #sessions = new Map<string, { floor: number; results: Map<number, Promise<unknown>> }>();
  readonly #epoch: string;
  #step = 0;
  #writing = false;
  #stall: Deadline | null = null;
  #hasSpareRoom = true;

  constructor(
    private readonly runtime: Runtime & { stop: (reason: unknown) => void },
    private readonly channels: Channels,
    private readonly actor: NonNullable<Actor>,
    private readonly record: TabletRecord,
    private readonly state: AnyState,
    private readonly data: DataWriter,
    private readonly shortage: SpaceShortage,
  ) {
    this.#epoch = channels.epoch;
  }

  /** Whether an entry can be taken to fit without the reserve. */
  get hasSpareRoom(): boolean {
    return this.#hasSpareRoom && !this.shortage.isRecent;
  }

  /** Whether the entry in flight waits for some pile. */
  get isStalled(): boolean {
    return this.#stall?.passed() ?? false;
  }

  /** Resolves with the command's result once its entry is durable in every pile. */
  append(submission: Submission): Promise<unknown> {
    const { decide, context, data } = submission;
    const answer = decide && context && this.#answerTo(context);
    if (answer) {
      if (submission.blob) this.data.settle([submission.blob]);
      return answer;
    }
    const batch = this.#openBatch(data?.length ?? 0);
    const blob = data ? (batch.namer ??= this.data.open())(batch.queued.length, data) : (submission.blob ?? null);
    const [command, done] = [decide ? decide(blob) : submission.command, deferred<unknown>()];
    batch.queued.push({ submission, command, blob, done });
    batch.weight += Math.max((data?.length ?? 0) + weightOf(command), MAX_BATCH_BYTES / MAX_COMMANDS);
    if (context?.requestId) this.#track(context.requestId, done.promise);
    if (!this.#writing) {
      this.#writing = true;
      this.runtime.clock.defer(() => void this.#writeAll());
    }
    return done.promise;
  }

  /** Null if the request is new, and still wanted. */
  #answerTo({ requestId, deadline }: CallContext): Promise<unknown> | null {
    if (deadline.passed()) return Promise.reject(waitedTooLong());
    if (!requestId) return null;
    const [session, sequence] = requestId;
    const [applied, queued] = [this.state.requests.sessionOf(session), this.#sessions.get(session)];
    if (sequence < Math.max(applied?.floor ?? 0, queued?.floor ?? 0)) return Promise.reject(waitedTooLong());
    if (applied?.results.has(sequence)) return Promise.resolve(applied.results.get(sequence));
    return queued?.results.get(sequence) ?? null;
  }

  #track([id, sequence, floor]: RequestId, result: Promise<unknown>): void {
    const session = this.#sessions.get(id) ?? { floor, results: new Map<number, Promise<unknown>>() };
    session.floor = Math.max(session.floor, floor);
    session.results.set(sequence, result);
    this.#sessions.set(id, session);
  }

  #untrack({ submission: { context }, done }: Queued): void {
    if (!context?.requestId) return;
    const [id, sequence] = context.requestId;
    const results = this.#sessions.get(id)?.results;
    if (results?.get(sequence) === done.promise) results.delete(sequence);
    if (results?.size === 0) this.#sessions.delete(id);
  }

  #openBatch(dataBytes: number): Batch {
    const last = this.#batches.at(-1);
    if (last && last.weight + dataBytes < MAX_BATCH_BYTES) return last;
    const batch = { queued: [], weight: 0, namer: null };
    this.#batches.push(batch);
    return batch;
  }

  async #writeAll(): Promise<void> {
    for (let batch = this.#batches.shift(); batch; batch = this.#batches.shift()) {
      const wanted = batch.queued.filter((queued) => this.#isWanted(queued));
      this.#stall = new Deadline(this.runtime.clock, STALL_MS);
      try {
        const results = wanted.length > 0 ? await this.#write(wanted) : [];
        for (const { command, done } of wanted) done.resolve(command === undefined ? undefined : results.shift());
        this.data.settle(batch.queued.flatMap(({ blob }) => blob ?? []));
      } catch (error) {
        // The entry may or may not be stored, so this generation must do nothing more.
        this.runtime.stop(error);
        for (const { done } of wanted) done.reject(error);
      }
      for (const queued of batch.queued) this.#untrack(queued);
      this.#stall = null;
      this.commits.notify();
    }
    this.#writing = false;
  }

  /** A request whose client has given up is dropped if it can be, since its client no longer expects it. */
  #isWanted({ submission: { decide, context }, done }: Queued): boolean {
    if (decide || !context?.deadline.passed()) return true;
    done.reject(waitedTooLong());
    return false;
  }

  async #write(batch: Queued[]): Promise<unknown[]> {
    const { actor, channels, state } = this;
    const submissions = batch.map(({ submission }) => submission);
    const data = submissions.flatMap((submission) => submission.data ?? []);
    const parallel = batch.flatMap(({ submission, blob }) => (submission.data && blob) ?? []);
    const commands = batch
      .filter(({ command }) => command !== undefined)
      .map(({ command, blob, submission }): LoggedCommand<unknown> => {
        return [command, blob, submission.context?.requestId ?? null];
      });
    const checkpoint = submissions.find((submission) => submission.checkpoint)?.checkpoint;
    const lost = submissions.findLast((submission) => submission.lost)?.lost ?? (checkpoint && state.lost);
    const { kind, name, sizeBytes = 0 } = this.record;
    const entry: LogEntry<unknown> = {
      commands,
      parallel,
      confirmed: this.confirmed,
      epoch: this.#epoch,
      ...(this.#step === 0 && { previous: state.position }),
      ...(checkpoint && { snapshot: checkpoint }),
      ...(lost && lost.length + state.lost.length > 0 && { lost }),
      ...((this.#step === 0 || checkpoint) && { owner: { kind, name, sizeBytes, groups: channels.groupIds } }),
    };
    const mayUseLastRoom = kind === 'catalog' || this.#step === 0;
    const position = positionOf(actor.generation, ++this.#step);
    const bytes = encodeBlob(entry);
    const id = blobId(channels.name(LOG_CHANNEL), position, 0, bytes.length);
    const [, { roomy }] = await Promise.all([
      this.data.write(parallel, data, { essential: true }),
      channels
        .group(LOG_CHANNEL)
        .put({ actor, ids: [id], data: [bytes], essential: true, ...(mayUseLastRoom && { mayUseLastRoom }) }),
    ]);

    this.shortage.note((this.#hasSpareRoom = roomy));
    this.endsOpen = parallel.length > 0;
    this.data.settle([...submissions.flatMap(({ written = [] }) => written), ...(checkpoint?.parts ?? [])]);
    return state.apply(id, entry);
  }
}
