import { type BlobId, blobChannelIndex, LOG_CHANNEL, ORIGIN, positionOf } from '../../disk/blob-id.js';
import { codec } from '../../disk/engine/entry.js';
import type { Actor } from '../../disk/requests.js';
import type { PutOptions } from '../../proxyproxy/proxy-proxy.js';
import type { Bridge } from '../../proxyproxy/view.js';
import { shared, within } from '../../runtime/clock.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { Notifier } from '../../runtime/notifier.js';
import { type Routine, type Runtime, startRoutine } from '../../runtime/runtime.js';
import { batches, deferred, ignore } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import { type CallContext, type Holdings, type Machine, type TabletRecord } from '../tablet.js';
import { type Blobs, Channels, FIRST_DATA_CHANNEL } from './channels.js';
import { Collector } from './collector.js';
import { DataWriter } from './data-writer.js';
import { LogWriter, type Submission } from './log-writer.js';
import { Losses } from './losses.js';
import { LogReader, winGeneration } from './recovery.js';
import { readPastLosses, type Salvager } from './salvage.js';
import { SpaceShortage } from './space-shortage.js';
import { TabletState } from './state.js';
import { onAllGroups, StoredLog } from './stored-log.js';

/** Up to this size a blob is written beside its entry, which saves a round trip and a sync. */
const PARALLEL_BLOB_BYTES = 128 * KiB;
/** The second pass reads what was logged during the first. */
const WARM_UP_PASSES = 2;
const COLLECT_RETRY_MS = 5000;
const SEEK_LOST_MS = 60_000;
/** A start waits this long to learn what is lost, and then serves while the search goes on. */
const LOAD_LOST_MS = 500;
/** Keeps an entry far below the size of a blob. */
const DROPS_IN_ENTRY = 65_536;

export type TabletRuntime = Runtime & { stop: (reason: unknown) => void };

export type Staged = Pick<Submission, 'blob' | 'data'>;

export interface TabletContext {
  runtime: TabletRuntime;
  bridge: Bridge;
  record: TabletRecord;
  shortage?: SpaceShortage;
}

/** A routine that ends with its tablet. A round that fails because the tablet was replaced or deleted is no failure. */
export function startTabletRoutine(runtime: TabletRuntime, { round, ...routine }: Routine): void {
  startRoutine(runtime, {
    ...routine,
    async round() {
      try {
        await round();
      } catch (error) {
        if (isFault(error, 'BLOCKED')) runtime.stop(error);
        if (!isFault(error) || !runtime.signal.aborted) throw error;
      }
    },
  });
}

/**
 * One generation of a tablet's durable state: a `Machine`, and the log of commands that rebuilds it. A command takes
 * effect only once its entry is durable in every pile in sync. A generation that a newer one has blocked can neither
 * write nor confirm a read, and its runtime stops when it finds that out.
 *
 * `start` reads the checkpoint and log while any old instance still serves, blocks the earlier generations, reads the
 * rest, and logs a first entry. The tablet then calls `submit` to change its state, and `confirm` or `read` before it
 * answers from that state. A `Collector` frees space in the background. `salvage` is for a log that `start` refuses.
 */
export class TabletLog<Command, Result, M extends Machine<Command, Result>> {
  /** Holds only what is durable in every pile. */
  readonly machine: M;
  readonly generation: number;
  readonly losses: Losses;
  readonly #runtime: TabletRuntime;
  readonly #channels: Channels;
  readonly #actor: NonNullable<Actor>;
  readonly #data: DataWriter;
  readonly #log: LogWriter;
  readonly #collector: Collector;
  readonly #ping: () => Promise<void>;

  private constructor(
    { runtime, record, shortage = new SpaceShortage(runtime.clock) }: TabletContext,
    channels: Channels,
    actor: NonNullable<Actor>,
    state: TabletState<Command, Result, M>,
  ) {
    const isForced = state.epoch !== null && state.epoch !== channels.epoch;
    this.machine = state.machine;
    this.generation = actor.generation;
    this.#runtime = runtime;
    this.#channels = channels;
    this.#actor = actor;
    this.#ping = shared(runtime.clock, () => this.#guard(channels.group(LOG_CHANNEL).ping({ actor })));
    this.#data = new DataWriter(channels, actor, shortage);
    this.#log = new LogWriter(runtime, channels, actor, record, state, this.#data, shortage);
    this.#collector = new Collector(runtime, channels, actor, state, this.#data, this.#log);
    this.losses = new Losses(runtime.clock, channels, actor, state, this.#log, this.#collector, isForced);
  }

  static start<Command, Result, M extends Machine<Command, Result>>(
    context: TabletContext,
    newMachine: () => M,
  ): Promise<TabletLog<Command, Result, M>> {
    return onAllGroups(context.record.groups, (groups) => TabletLog.#startOn(groups, context, newMachine));
  }

  static async #startOn<Command, Result, M extends Machine<Command, Result>>(
    groups: number[],
    context: TabletContext,
    newMachine: () => M,
  ): Promise<TabletLog<Command, Result, M>> {
    const { runtime, bridge, record } = context;
    const channels = new Channels(runtime, bridge, { id: record.id, groups });
    const newState = (): TabletState<Command, Result, M> => new TabletState(newMachine());
    // Most of the state is read while a running instance still serves, which keeps the pause short.
    let warm: TabletState<Command, Result, M> | null = null;
    for (let pass = 0; pass < WARM_UP_PASSES; pass++) {
      warm = await new LogReader(runtime.clock, channels, null, newState).read(warm).catch((error: unknown) => {
        if (isFault(error, 'DAMAGED')) return null;
        throw error;
      });
    }

    const { generation, hasRun } = await winGeneration(channels, runtime.random.id());
    const actor = { tablet: record.id, generation };
    const reader = new LogReader(runtime.clock, channels, actor, newState);
    const state = await reader.read(warm);
    if (state.position === ORIGIN && (hasRun || !record.mayBeNew)) throw new Fault('DAMAGED', 'its log is missing');

    const tablet = new TabletLog(context, channels, actor, state);
    await tablet.#log.append({});
    if (reader.needsCheckpoint) tablet.#collector.wantCheckpoint();
    startTabletRoutine(runtime, {
      name: 'garbage collection',
      everyMs: COLLECT_RETRY_MS,
      on: [tablet.#log.commits],
      round: () => tablet.#collector.round(),
    });
    return tablet;
  }

  /**
   * Reads what is left of a stopped tablet, and returns what may be lost. `forReal` stores that state as a checkpoint,
   * from which any release then starts. The first entry that names the checkpoint commits the salvage, and nothing is
   * collected before that.
   */
  static async salvage<Command, Result, M extends Machine<Command, Result>>(
    context: TabletContext,
    machine: M,
    salvager: Salvager<Command, Result, M>,
    forReal: boolean,
  ): Promise<string[]> {
    const { runtime, bridge, record } = context;
    const channels = await onAllGroups(record.groups, async (groups) => {
      const all = new Channels(runtime, bridge, { id: record.id, groups });
      await StoredLog.read(runtime.clock, all, null, ORIGIN);
      return all;
    });
    const { generation } = await winGeneration(channels, runtime.random.id());
    const actor = { tablet: record.id, generation };
    const state = new TabletState<Command, Result, M>(machine);
    const findings = await readPastLosses(runtime.clock, channels, actor, state, salvager.replaysPastLoss);
    const lost = await salvager.mend(machine, findings, actor);
    if (!forReal) return lost;

    // No warm-up has seen this position, so none will carry on from the state that it read before the salvage.
    Object.assign(state, { position: positionOf(generation, 0), unconfirmed: [], lost: [] });
    const tablet = new TabletLog(context, channels, actor, state);
    const { listed } = findings;
    for (const ids of batches(
      listed.idsWhere(({ needed, keep }) => needed && !keep),
      DROPS_IN_ENTRY,
    ))
      await tablet.#collector.keep(ids);
    const parts = await tablet.#collector.writeParts(state.rows(), true);
    const checkpoint = { position: state.position, logBytes: state.logBytes, parts };
    const commit = (replaces: BlobId[]): Promise<unknown> =>
      tablet.#log.append({ checkpoint: { ...checkpoint, replaces }, lost: listed.missing });
    for (const garbage of batches(
      listed.idsWhere(({ needed }) => !needed),
      DROPS_IN_ENTRY,
    ))
      await commit(garbage);
    if (state.checkpoint?.position !== checkpoint.position) await commit([]);
    await tablet.#log.append({});
    return lost;
  }

  /** Says that an entry has been applied. */
  get commits(): Notifier {
    return this.#log.commits;
  }

  get hasSpareRoom(): boolean {
    return this.#log.hasSpareRoom;
  }

  get isStalled(): boolean {
    return this.#log.isStalled;
  }

  /** Why the tablet's space is not being given back. */
  get stuck(): string | null {
    return this.#collector.stuck;
  }

  /** Follows the blobs that the state holds, and keeps looking for those that are lost. */
  async follow(holdings: Holdings, changes: Notifier): Promise<void> {
    const { losses } = this;
    const loaded = deferred();
    losses.holdings = holdings;
    startTabletRoutine(this.#runtime, {
      name: 'looking for lost blobs',
      everyMs: SEEK_LOST_MS,
      on: [changes],
      round: () =>
        losses
          .load()
          .finally(loaded.resolve)
          .then(() => losses.seekAgain()),
    });
    await within(this.#runtime.clock, LOAD_LOST_MS, loaded.promise, 'the search').catch(ignore);
  }

  /** Logs a command, with the blob that it brings, and returns its result. */
  async submit(command: Command, context?: CallContext, data?: Buffer): Promise<Result> {
    return (await this.#log.append({ command, context, ...(data && (await this.stage(data))) })) as Result;
  }

  /** Prepares the blob of a command. It must be passed to `submitDecided` or `giveUp`. */
  async stage(data: Buffer | undefined): Promise<Staged> {
    if (!data?.length) return {};
    if (data.length <= PARALLEL_BLOB_BYTES && this.#data.hasSpareRoom && this.#log.hasSpareRoom) return { data };
    return { blob: await this.#writeAhead(data) };
  }

  giveUp({ blob }: Staged): void {
    if (blob) this.#data.settle([blob]);
  }

  /** Like `submit`, for a command that later ones may build on before it is durable. See `Submission.decide`. */
  submitDecided(decide: (blob: BlobId | null) => Command, context?: CallContext, staged?: Staged): Promise<Result> {
    return this.#log.append({ decide, context, ...staged }) as Promise<Result>;
  }

  /** Writes blobs in one step, under the given cookies, and then logs a command that keeps them. */
  async submitWith(
    blobs: [cookie: number, bytes: Buffer][],
    mayUseReserve: boolean,
    command: (ids: BlobId[]) => Command,
  ): Promise<void> {
    const written = blobs.length > 0 ? await this.#writeStep(blobs, { essential: mayUseReserve, mayFail: true }) : [];
    await this.#log.append({ command: command(written), written });
  }

  /** Like `submit`, for a command that makes the state grow. It fails with NO_SPACE instead of using the reserve. */
  submitGrowing(command: Command, context: CallContext, data?: Buffer): Promise<Result> {
    if (this.#log.hasSpareRoom) return this.submit(command, context, data);
    return this.requireRoom(command).then(() => this.submit(command, context, data));
  }

  /**
   * Throws NO_SPACE unless the command's entry fits. An entry cannot be refused once it is sent, so an ordinary blob of
   * the same size is written as a test, and left for a barrier to collect.
   */
  async requireRoom(command: unknown): Promise<void> {
    this.#data.settle([await this.#writeAhead(Buffer.alloc(codec.pack(command).length), FIRST_DATA_CHANNEL)]);
  }

  /** Reads a blob, and proves what `confirm` proves. Undefined if the blob is absent or corrupt. */
  async read(id: BlobId): Promise<Buffer | undefined> {
    const actor = this.#actor;
    return (await this.#guard(this.#channels.group(blobChannelIndex(id)).get({ actor, ids: [id] }))).data[0];
  }

  /** Proves that no newer generation had started when this was called. */
  confirm(): Promise<void> {
    return this.#ping();
  }

  /** Reads in the own pile alone, so it proves nothing. Blobs that are absent or corrupt are left out. */
  async readNearby(ids: BlobId[]): Promise<Blobs> {
    return (await this.#guard(this.#channels.read(ids, this.#actor, { unconfirmed: true }))).found;
  }

  async #writeAhead(data: Buffer, channel?: number): Promise<BlobId> {
    return required((await this.#writeStep([[0, data]], { essential: false }, channel))[0], 'id');
  }

  async #writeStep(blobs: [cookie: number, bytes: Buffer][], options: PutOptions, channel?: number): Promise<BlobId[]> {
    const name = this.#data.open(channel);
    const [ids, data] = [blobs.map((blob) => name(...blob)), blobs.map(([, bytes]) => bytes)];
    try {
      await this.#guard(this.#data.write(ids, data, options));
    } catch (error) {
      this.#data.settle(ids);
      this.#log.commits.notify();
      throw error;
    }
    return ids;
  }

  async #guard<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      if (isFault(error, 'BLOCKED')) this.#runtime.stop(error);
      throw error;
    }
  }
}
