import { type BlobId, blobId, LOG_CHANNEL, ORIGIN, type Position, positionOf } from '../../disk/blob-id.js';
import { codec } from '../../disk/engine/entry.js';
import type { Actor } from '../../disk/requests.js';
import { Fault } from '../../runtime/fault.js';
import { Notifier } from '../../runtime/notifier.js';
import type { Runtime } from '../../runtime/runtime.js';
import { batches, type Deferred, deferred } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';
import type { CallContext, TabletRecord } from '../tablet.js';
import type { Channels } from './channels.js';
import type { DataWriter } from './data-writer.js';
import { encodeBlob, type LogEntry, type LoggedCommand } from './entry.js';
import type { SpaceShortage } from './space-shortage.js';
import type { AnyState } from './state.js';

const MAX_COMMANDS = 512;
const MAX_BATCH_BYTES = 2 * MiB;

export interface Submission {
  /** Left out to ask only for an entry. */
  command?: unknown;
  context?: CallContext | undefined;
  /** The command's blob, if it has been written already. */
  blob?: BlobId;
  /** The command's blob, if it is to be written at the same time as the entry. */
  data?: Buffer;
  checkpoint?: LogEntry<unknown>['snapshot'];
  lost?: BlobId[];
}

interface Queued extends Submission {
  done: Deferred<unknown>;
  /** The bytes that the submission adds to an entry and to the entry's parallel blobs. */
  weight: number;
}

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
  #queue: Queued[] = [];
  readonly #epoch: string;
  #step = 0;
  #writing = false;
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

  /** Resolves with the command's result once its entry is durable in every pile. */
  append(submission: Submission): Promise<unknown> {
    const done = deferred<unknown>();
    const sizeBytes = (submission.data?.length ?? 0) + codec.pack(submission.command).length;
    this.#queue.push({ done, weight: Math.max(sizeBytes, MAX_BATCH_BYTES / MAX_COMMANDS), ...submission });
    if (!this.#writing) {
      this.#writing = true;
      this.runtime.clock.defer(() => void this.#writeAll());
    }
    return done.promise;
  }

  async #writeAll(): Promise<void> {
    for (let batch = this.#takeBatch(); batch.length > 0; batch = this.#takeBatch()) {
      try {
        const results = await this.#write(batch);
        for (const { command, done } of batch) done.resolve(command === undefined ? undefined : results.shift());
      } catch (error) {
        // The entry may or may not be stored, so this generation must do nothing more.
        this.runtime.stop(error);
        for (const { done } of batch) done.reject(error);
      }
      this.commits.notify();
    }
    this.#writing = false;
  }

  /** A request whose client has given up is dropped, lest it land on top of what that client wrote next. */
  #takeBatch(): Queued[] {
    const wanted = this.#queue.filter(({ context, blob, done }) => {
      if (!context?.deadline.passed()) return true;
      if (blob) this.data.settle([blob]);
      done.reject(new Fault('TIMEOUT', 'the request waited too long for the log'));
      return false;
    });
    const [batch = []] = batches(wanted, MAX_BATCH_BYTES, ({ weight }) => weight);
    this.#queue = wanted.slice(batch.length);
    return batch;
  }

  async #write(batch: Queued[]): Promise<unknown[]> {
    const { actor, channels, state } = this;
    const data = batch.flatMap((queued) => queued.data ?? []);
    const parallel = this.data.name(data);
    const unassigned = [...parallel];
    const commands = batch
      .filter(({ command }) => command !== undefined)
      .map(({ command, context, blob, data: own }): LoggedCommand<unknown> => {
        return [command, (own ? unassigned.shift() : blob) ?? null, context?.requestId ?? null];
      });
    const checkpoint = batch.find((queued) => queued.checkpoint)?.checkpoint;
    const lost = batch.findLast((queued) => queued.lost)?.lost ?? (checkpoint && state.lost);
    const { kind, name, sizeBytes = 0 } = this.record;
    const entry: LogEntry<unknown> = {
      commands,
      parallel,
      confirmed: this.confirmed,
      epoch: this.#epoch,
      ...(this.#step === 0 && { previous: state.position }),
      ...(checkpoint && { snapshot: checkpoint }),
      ...(lost && lost.length + state.lost.length > 0 && { lost }),
      ...((this.#step === 0 || checkpoint) && { owner: { kind, name, sizeBytes } }),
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
    this.data.settle([...commands.flatMap(([, blob]) => blob ?? []), ...(checkpoint?.parts ?? [])]);
    return state.apply(id, entry);
  }
}
