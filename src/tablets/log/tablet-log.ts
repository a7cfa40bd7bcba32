import { type BlobId, blobChannelIndex, LOG_CHANNEL, ORIGIN, positionOf } from '../../disk/blob-id.js';
import { codec } from '../../disk/engine/entry.js';
import type { Actor } from '../../disk/requests.js';
import type { Bridge } from '../../proxyproxy/view.js';
import { shared } from '../../runtime/clock.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { type Routine, type Runtime, startRoutine } from '../../runtime/runtime.js';
import { batches } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import { type CallContext, describeTablet, type Machine, type TabletRecord } from '../tablet.js';
import { Channels, FIRST_DATA_CHANNEL } from './channels.js';
import { Collector } from './collector.js';
import { DataWriter } from './data-writer.js';
import { LogWriter } from './log-writer.js';
import { Losses } from './losses.js';
import { LogReader, winGeneration } from './recovery.js';
import { readPastLosses, type Salvager } from './salvage.js';
import { SpaceShortage } from './space-shortage.js';
import { type AnyState, TabletState } from './state.js';

/** Up to this size a blob is written beside its entry, which saves a round trip and a sync. */
const PARALLEL_BLOB_BYTES = 128 * KiB;
/** The second pass reads what was logged during the first. */
const WARM_UP_PASSES = 2;
const COLLECT_RETRY_MS = 5000;
const SEEK_LOST_MS = 60_000;
/** Keeps an entry far below the size of a blob. */
const DROPS_IN_ENTRY = 65_536;

export type TabletRuntime = Runtime & { stop: (reason: unknown) => void };

export interface TabletContext {
  runtime: TabletRuntime;
  bridge: Bridge;
  record: TabletRecord;
  /** An earlier state of this tablet, which saves reading it. */
  standby?: () => Promise<AnyState | null>;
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
  readonly #state: AnyState;
  readonly #ping: () => Promise<void>;

  private constructor(
    { runtime, record, shortage = new SpaceShortage(runtime.clock) }: TabletContext,
    channels: Channels,
    actor: NonNullable<Actor>,
    state: TabletState<Command, Result, M>,
  ) {
    this.machine = state.machine;
    this.generation = actor.generation;
    this.#state = state;
    this.#runtime = runtime;
    this.#channels = channels;
    this.#actor = actor;
    this.#ping = shared(runtime.clock, () => this.#guard(channels.group(LOG_CHANNEL).ping({ actor })));
    this.#data = new DataWriter(channels, actor, shortage);
    this.#log = new LogWriter(runtime, channels, actor, record, state, this.#data, shortage);
    this.#collector = new Collector(runtime, channels, actor, state, this.#data, this.#log);
    this.losses = new Losses(runtime.clock, channels, actor, state, this.#log, this.#collector);
  }

  static async start<Command, Result, M extends Machine<Command, Result>>(
    context: TabletContext,
    newMachine: () => M,
  ): Promise<TabletLog<Command, Result, M>> {
    const { runtime, bridge, record, standby } = context;
    const channels = new Channels(runtime, bridge, record);
    const newState = (): TabletState<Command, Result, M> => new TabletState(newMachine());
    // Most of the state is read while a running instance still serves, so the pause does not grow with the data.
    let warm = ((await standby?.()) ?? null) as TabletState<Command, Result, M> | null;
    if (warm) runtime.log.info({ tablet: describeTablet(record) }, 'a tablet starts from its standby');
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
    // After a force recovery nothing vouches for the pile's data, so every blob is looked for.
    const forced = state.epoch !== null && state.epoch !== channels.epoch;
    const lost = forced ? tablet.losses.missingFrom(await channels.listData(actor)) : state.lost;
    await tablet.#log.append({ lost });
    await tablet.losses.load();
    if (reader.needsCheckpoint) tablet.#collector.wantCheckpoint();
    startTabletRoutine(runtime, {
      name: 'garbage collection',
      everyMs: COLLECT_RETRY_MS,
      on: [tablet.#log.commits],
      round: () => tablet.#collector.round(),
    });
    startTabletRoutine(runtime, {
      name: 'looking for lost blobs',
      everyMs: SEEK_LOST_MS,
      on: [bridge.changes],
      round: () => tablet.losses.seekAgain(),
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
    const channels = new Channels(runtime, bridge, record);
    const { generation } = await winGeneration(channels, runtime.random.id());
    const actor = { tablet: record.id, generation };
    const state = new TabletState<Command, Result, M>(machine);
    const findings = await readPastLosses(runtime.clock, channels, actor, state, salvager.replaysPastLoss);
    const lost = await salvager.mend(machine, findings, actor);
    if (!forReal) return lost;

    // No standby has seen this position, so none will carry on from the state that it read before the salvage.
    Object.assign(state, { position: positionOf(generation, 0), unconfirmed: [], lost: [] });
    const tablet = new TabletLog(context, channels, actor, state);
    const live = new Set(machine.blobs());
    await tablet.#collector.keep([...live]);
    const parts = await tablet.#collector.writeParts(state.rows(), true);
    const checkpoint = { position: state.position, logBytes: state.logBytes, parts };
    const missing = tablet.losses.missingFrom(findings.listed);
    const garbage = [...findings.listed.keys()].filter((id) => !live.has(id));
    for (const replaces of garbage.length > 0 ? batches(garbage, DROPS_IN_ENTRY) : [[]])
      await tablet.#log.append({ checkpoint: { ...checkpoint, replaces }, lost: missing });
    await tablet.#log.append({});
    return lost;
  }

  /** What a start would have to read. */
  get recoveryBytes(): number {
    return this.#state.checkpointBytes + this.#state.tailBytes;
  }

  /** Why the tablet's space is not being given back. */
  get stuck(): string | null {
    return this.#collector.stuck;
  }

  /** Logs a command, with the blob that it brings, and returns its result. */
  async submit(command: Command, context?: CallContext, data?: Buffer): Promise<Result> {
    if (!data?.length) return (await this.#log.append({ command, context })) as Result;
    if (data.length <= PARALLEL_BLOB_BYTES && this.#data.hasSpareRoom && this.#log.hasSpareRoom)
      return (await this.#log.append({ command, context, data })) as Result;
    return (await this.#log.append({ command, context, blob: await this.#writeAhead(data) })) as Result;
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
  async requireRoom(command: Command): Promise<void> {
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

  async #writeAhead(data: Buffer, channel?: number): Promise<BlobId> {
    const ids = this.#data.name([data], channel);
    try {
      await this.#guard(this.#data.write(ids, [data], { essential: false }));
    } catch (error) {
      this.#data.settle(ids);
      this.#log.commits.notify();
      throw error;
    }
    return required(ids[0], 'id');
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
