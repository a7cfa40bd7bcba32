import type { Settings } from '../config/settings.js';
import { payloadsOf } from '../interconnect/link.js';
import { methodOf } from '../interconnect/rpc.js';
import { isInSync, isLeading, type PileState } from '../piles/states.js';
import type { Bridge } from '../proxyproxy/view.js';
import { Budget } from '../runtime/budget.js';
import { Deadline, within } from '../runtime/clock.js';
import { messageOf } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import { childRuntime, type Runtime, startRoutine } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import { KiB, MiB } from '../runtime/units.js';
import { startBucket } from './bucket.js';
import { startCatalog } from './catalog.js';
import type { TabletRuntime } from './log/tablet-log.js';
import type { Placement } from './placement.js';
import { Standbys } from './standby.js';
import { describeTablet, type RequestId, type TabletRecord } from './tablet.js';
import type { VolumeReport } from './volume/report.js';
import { type RunningVolume, startVolume } from './volume/volume.js';

export const TABLET_SERVICE = 'tablets';

const STARTS_AT_ONCE = 8;
const REVIEW_MS = 1000;
const LARGE_BYTES = 256 * KiB;
/** What the requests on one node may hold, those that their clients gave up on included. */
const MAX_PENDING_BYTES = 256 * MiB;
const LEAST_REQUEST_BYTES = 16 * KiB;

export interface TabletCall {
  call: { tablet: TabletRecord; method: string; requestId: RequestId; timeoutMs: number };
  data?: Buffer[];
}

/** The buckets that are closed, and those that would be slow to start elsewhere. */
export type Ensured = Record<'closed' | 'large', number[]>;

export interface TabletService {
  request(request: TabletCall): Promise<unknown>;
  /** Starts tablets, and returns when each runs or is known to be damaged. */
  ensure(request: { tablets: TabletRecord[] }): Promise<Ensured>;
  /** These run in another pile, and would come here. */
  standBy(request: { tablets: TabletRecord[] }): Promise<void>;
}

export interface TabletReport {
  name: string;
  /** Null unless it runs. */
  generation: number | null;
  damage: string | null;
  volume?: VolumeReport & { name: string; sizeBytes: number };
}

interface Running {
  api: object;
  log: { generation: number; recoveryBytes: number; confirm(): Promise<void> };
  volume?: RunningVolume['volume'];
  isClosed?: () => boolean;
}

interface Instance {
  record: TabletRecord;
  runtime: TabletRuntime;
  started: Promise<Running>;
  running?: Running;
  /** A damaged tablet stays stopped under the config that it was tried under. */
  damage?: { message: string; configId: string };
}

export interface HostOptions {
  node: string;
  bridge: Bridge;
  placement: Placement;
  settings: Settings;
  /** The state of this node's pile, as far as the node has heard. */
  pileState: () => PileState;
}

/** The tablets that run on one node. */
export class TabletHost {
  readonly #instances = new Map<number, Instance>();
  readonly #starts = new Budget(STARTS_AT_ONCE);
  readonly #standbys: Standbys;
  #pendingBytes = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly options: HostOptions,
  ) {
    this.#standbys = new Standbys(runtime, options.bridge);
    startRoutine(runtime, {
      name: 'tablet review',
      everyMs: REVIEW_MS,
      on: [options.bridge.changes],
      round: () => this.#review(),
    });
  }

  readonly service: TabletService = {
    request: (request) => this.#request(request),
    ensure: async ({ tablets }) => {
      const starts = tablets.map(async (record) => this.#instance(record).started);
      for (const start of await Promise.allSettled(starts)) {
        if (start.status === 'rejected' && !isFault(start.reason, 'DAMAGED', 'CORRUPT', 'GONE')) throw start.reason;
      }
      const buckets = (test: (running: Running) => boolean | undefined): number[] =>
        tablets.flatMap(({ id, kind }) => {
          const running = this.#instances.get(id)?.running;
          return kind === 'bucket' && running && test(running) ? id : [];
        });
      return {
        closed: buckets(({ isClosed }) => isClosed?.()),
        large: buckets(({ log }) => log.recoveryBytes > LARGE_BYTES),
      };
    },
    standBy: ({ tablets }) =>
      Promise.resolve().then(() => {
        if (this.options.pileState() === 'SYNCHRONIZED') this.#standbys.follow(tablets);
      }),
  };

  report(): TabletReport[] {
    return [...this.#instances.values()].map(({ record, running, damage }) => ({
      name: describeTablet(record),
      generation: running?.log.generation ?? null,
      damage: damage?.message ?? null,
      ...(running?.volume && {
        volume: { name: record.name, sizeBytes: record.sizeBytes ?? 0, ...running.volume.report() },
      }),
    }));
  }

  /** The nodes whose replicas have missed writes of the volumes that run here. */
  lagging(): string[] {
    return [...this.#instances.values()].flatMap(({ running }) => running?.volume?.lagging() ?? []);
  }

  async #request(request: TabletCall): Promise<unknown> {
    const { tablet, method, requestId, timeoutMs } = request.call;
    const { clock } = this.runtime;
    const instance = this.#instance(tablet);
    const sizeBytes = payloadsOf(request).reduce((total, { length }) => total + length, LEAST_REQUEST_BYTES);
    if (this.#pendingBytes + sizeBytes > MAX_PENDING_BYTES)
      throw new Fault('UNREACHABLE', 'too many requests are waiting');
    const context = { requestId, deadline: new Deadline(clock, timeoutMs) };
    const serve = async (): Promise<unknown> => {
      const handler = methodOf((instance.running ?? (await instance.started)).api, method);
      if (!handler) throw new Fault('INVALID', `${describeTablet(tablet)} has no call ${method}`);
      if (context.deadline.passed()) throw new Fault('TIMEOUT', 'the request waited too long for its tablet');
      return handler(request, context);
    };
    this.#pendingBytes += sizeBytes;
    const work = serve().finally(() => (this.#pendingBytes -= sizeBytes));
    try {
      return await within(clock, timeoutMs, work, describeTablet(tablet));
    } catch (error) {
      if (isFault(error, 'TIMEOUT')) throw new Fault('TIMEOUT', this.#explainWait() ?? error.message);
      if (isFault(error, 'GONE')) throw new Fault('GONE', `${describeTablet(tablet)} has been deleted`);
      if (isFault(error, 'DAMAGED'))
        throw new Fault('DAMAGED', `${describeTablet(tablet)} is damaged: ${error.message}`);
      if (instance.runtime.signal.aborted)
        throw new Fault('NOT_HERE', `${describeTablet(tablet)} has stopped: ${messageOf(error)}`);
      throw error;
    }
  }

  #explainWait(): string | undefined {
    const [wait] = this.options.bridge.strain.longest();
    return wait && `it waits for pile ${wait.pile}: ${wait.cause}`;
  }

  #belongsHere(tablet: number): boolean {
    const { node, placement, pileState } = this.options;
    return isLeading(pileState()) && placement.hostOf(tablet) === node;
  }

  #instance(record: TabletRecord): Instance {
    const known = this.#instances.get(record.id);
    if (known) {
      if ((record.sizeBytes ?? 0) > (known.record.sizeBytes ?? 0)) known.record = record;
      return known;
    }
    if (!this.#belongsHere(record.id)) {
      throw new Fault('NOT_HERE', `${describeTablet(record)} does not run on node ${this.options.node}`);
    }
    const runtime = childRuntime(this.runtime);
    const context = { runtime, record, bridge: this.options.bridge, standby: () => this.#standbys.take(record.id) };
    const configId = this.options.bridge.config().id;
    const started = this.#starts.spend<Running>(1, () =>
      record.kind === 'catalog'
        ? startCatalog(context)
        : record.kind === 'volume'
          ? startVolume(context)
          : startBucket(context, this.options.settings),
    );
    const instance: Instance = { record, runtime, started };
    this.#instances.set(record.id, instance);
    const fields = { tablet: describeTablet(record) };
    runtime.signal.addEventListener('abort', () => {
      this.#instances.delete(record.id);
      if (!this.runtime.signal.aborted)
        runtime.log.info({ ...fields, cause: messageOf(runtime.signal.reason) }, 'a tablet stopped');
    });
    started.then(
      (running) => {
        instance.running = running;
        runtime.log.info({ ...fields, generation: running.log.generation }, 'a tablet started');
      },
      (error: unknown) => {
        if (!isFault(error)) runtime.log.error({ ...fields, err: error }, 'a tablet failed to start');
        if (!isFault(error, 'DAMAGED', 'CORRUPT')) {
          runtime.stop(error);
          return;
        }
        instance.damage = { message: error.message, configId };
        runtime.log.error({ ...fields, cause: error.message }, 'a tablet is damaged, and stays stopped');
      },
    );
    return instance;
  }

  /** A tablet that belongs elsewhere serves on until its successor blocks it, which a ping finds out. */
  #review(): void {
    if (!isInSync(this.options.pileState())) this.#standbys.follow([]);
    for (const { record, runtime, running, damage } of [...this.#instances.values()]) {
      const state = this.options.pileState();
      if (!isLeading(state) && state !== 'DEMOTED') runtime.stop(`its pile is ${state}`);
      else if (damage && damage.configId !== this.options.bridge.config().id) runtime.stop('it is tried again');
      else if (this.#belongsHere(record.id)) continue;
      else if (running) this.#probe(running);
      else runtime.stop('it belongs on another node');
    }
  }

  readonly #probing = new WeakSet<Running>();

  #probe(running: Running): void {
    if (this.#probing.has(running)) return;
    this.#probing.add(running);
    void running.log
      .confirm()
      .catch(ignore)
      .finally(() => this.#probing.delete(running));
  }
}
