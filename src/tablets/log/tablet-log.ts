import { type BlobId, LOG_CHANNEL, ORIGIN } from '../../disk/blob-id.js';
import type { Actor } from '../../disk/requests.js';
import type { Bridge } from '../../proxyproxy/view.js';
import { shared } from '../../runtime/clock.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { type Runtime, startRoutine } from '../../runtime/runtime.js';
import { KiB } from '../../runtime/units.js';
import { type CallContext, describeTablet, type Machine, type TabletRecord } from '../tablet.js';
import { Channels } from './channels.js';
import { Collector } from './collector.js';
import { DataWriter } from './data-writer.js';
import { LogWriter } from './log-writer.js';
import { LogReader, winGeneration } from './recovery.js';
import { type AnyState, TabletState } from './state.js';

/** Up to this size a blob is written beside its entry, which saves a round trip and a sync. */
const PARALLEL_BLOB_BYTES = 128 * KiB;
/** The second pass reads what was logged during the first. */
const WARM_UP_PASSES = 2;
const COLLECT_RETRY_MS = 5000;

export type TabletRuntime = Runtime & { stop: (reason: unknown) => void };

export interface TabletContext {
  runtime: TabletRuntime;
  bridge: Bridge;
  record: TabletRecord;
  /** An earlier state of this tablet, which saves reading it. */
  standby?: () => Promise<AnyState | null>;
}

/** One generation of a tablet's durable state. Once it is blocked, its runtime stops. */
export class TabletLog<Command, Result, M extends Machine<Command, Result>> {
  /** Holds only what is durable in every pile. */
  readonly machine: M;
  readonly generation: number;
  readonly #runtime: TabletRuntime;
  readonly #channels: Channels;
  readonly #actor: NonNullable<Actor>;
  readonly #data: DataWriter;
  readonly #log: LogWriter;
  readonly #state: AnyState;
  readonly #ping: () => Promise<void>;

  private constructor(
    runtime: TabletRuntime,
    channels: Channels,
    actor: NonNullable<Actor>,
    epoch: string,
    state: TabletState<Command, Result, M>,
  ) {
    this.machine = state.machine;
    this.generation = actor.generation;
    this.#state = state;
    this.#runtime = runtime;
    this.#channels = channels;
    this.#actor = actor;
    this.#ping = shared(runtime.clock, () => this.#guard(channels.group(LOG_CHANNEL).ping({ actor })));
    this.#data = new DataWriter(channels, actor);
    this.#log = new LogWriter(runtime, channels, actor, epoch, state, this.#data);
  }

  static async start<Command, Result, M extends Machine<Command, Result>>(
    { runtime, bridge, record, standby }: TabletContext,
    newMachine: () => M,
  ): Promise<TabletLog<Command, Result, M>> {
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

    const actor = { tablet: record.id, generation: await winGeneration(channels, runtime.random.id()) };
    const reader = new LogReader(runtime.clock, channels, actor, newState);
    const state = await reader.read(warm);
    const { epoch } = bridge.config();
    if (state.position === ORIGIN && !record.mayBeNew) throw new Fault('DAMAGED', 'its log is missing');
    if (state.epoch !== null && state.epoch !== epoch.id) await reader.verifyBlobs(state);

    const tablet = new TabletLog(runtime, channels, actor, epoch.id, state);
    await tablet.#log.append({});
    const collector = new Collector(runtime, channels, actor, state, tablet.#data, tablet.#log);
    const round = (): Promise<void> => tablet.#guard(collector.round());
    startRoutine(runtime, { name: 'garbage collection', everyMs: COLLECT_RETRY_MS, on: [tablet.#log.commits], round });
    return tablet;
  }

  /** What a start would have to read. */
  get recoveryBytes(): number {
    return this.#state.snapshotBytes + this.#state.tailBytes;
  }

  /** Logs a command, with the blob that it brings, and returns its result. */
  async submit(command: Command, context?: CallContext, data?: Buffer): Promise<Result> {
    if (!data?.length) return (await this.#log.append({ command, context })) as Result;
    if (data.length <= PARALLEL_BLOB_BYTES && this.#data.roomy)
      return (await this.#log.append({ command, context, data })) as Result;
    const ids = this.#data.name([data]);
    try {
      await this.#guard(this.#data.write(ids, [data], false));
    } catch (error) {
      this.#data.settle(ids);
      this.#log.commits.notify();
      throw error;
    }
    return (await this.#log.append({ command, context, blob: required(ids[0], 'id') })) as Result;
  }

  /** Reading a blob confirms as `confirm` does. */
  async read(id: BlobId): Promise<Buffer | undefined> {
    return (await this.#guard(this.#channels.read([id], this.#actor))).get(id);
  }

  /** Proves that no newer generation had started when this was called. */
  confirm(): Promise<void> {
    return this.#ping();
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
