import { payloadsOf } from '../interconnect/link.js';
import { methodOf } from '../interconnect/rpc.js';
import { isLeading, type PileState } from '../piles/states.js';
import type { Bridge } from '../proxyproxy/view.js';
import { Budget } from '../runtime/budget.js';
import { Deadline, within } from '../runtime/clock.js';
import { messageOf, required } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import { childRuntime, type Runtime, startRoutine } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import { KiB, MiB } from '../runtime/units.js';
import { startCatalog } from './catalog.js';
import { salvageCatalog } from './catalog-salvage.js';
import { describeLost, type Lost, lostOf, STOPPED } from './damage.js';
import type { RunningTablet, TabletKind, TabletKinds } from './kind.js';
import { inspectionOf } from './log/inspection.js';
import { SpaceShortage } from './log/space-shortage.js';
import type { TabletContext, TabletRuntime } from './log/tablet-log.js';
import type { Placement } from './placement.js';
import { describeTablet, type RequestId, type TabletRecord } from './tablet.js';

export const TABLET_SERVICE = 'tablets';

const STARTS_AT_ONCE = 8;
const REVIEW_MS = 1000;
/** A stopped tablet is tried again this often, and sooner when a node comes or goes. */
const RETRY_MS = 30_000;
/** The most losses that a salvage lists. */
const MAX_LISTED = 10_000;
/** What the requests on one node may hold, those that their clients gave up on included. */
const MAX_PENDING_BYTES = 256 * MiB;
const LEAST_REQUEST_BYTES = 16 * KiB;

export interface TabletCall {
  call: { tablet: TabletRecord; method: string; requestId: RequestId; timeoutMs: number };
  data?: Buffer[];
}

/** The tablets that are closed, and that have work for the controller. The first release's expects an empty `large`. */
export type Ensured = Record<'closed' | 'large', number[]> & { busy?: number[] };

export interface TabletService {
  request(request: TabletCall): Promise<unknown>;
  /** Starts tablets, and returns when each runs or is known to be damaged. */
  ensure(request: { tablets: TabletRecord[] }): Promise<Ensured>;
}

export interface Salvaged {
  /** False if the tablet needs no salvage. `lost` then names what must be overwritten or deleted. */
  needed: boolean;
  lost: string[];
}

/** What the host answers for any tablet, even a stopped one. */
export interface HostApi {
  /** What keeps some or all of the tablet's data from being read. */
  damage(request: object): Promise<string | null>;
  /** Stops the tablet here. Its next request starts it again, unless it has been deleted. */
  stop(request: object): Promise<void>;
  /**
   * `stopped` says that the caller found the tablet stopped. If it runs by now it is left alone, so that a resent call
   * does not salvage it twice.
   */
  salvage(request: { forReal: boolean; stopped: boolean }): Promise<Salvaged>;
}

export interface TabletReport {
  name: string;
  /** Null unless it runs. */
  generation: number | null;
  /** Why it is stopped. */
  damage: string | null;
  lost?: Lost;
  /** Why its space is not being given back. */
  stuck?: string;
}

const lostIn = ({ log, lost }: RunningTablet): string[] => lost?.() ?? log.losses.names;

interface Instance {
  record: TabletRecord;
  runtime: TabletRuntime;
  started: Promise<RunningTablet>;
  running?: RunningTablet;
  /** Why the tablet is stopped. It stays while the tablet is tried again or salvaged. */
  damage: string | null;
  /** When to start a damaged tablet again. Null while it starts or runs. */
  retry: Deadline | null;
  /** The host's count of config and connection changes when this start began. A further change prompts a retry. */
  changes: number;
}

export interface HostOptions {
  node: string;
  bridge: Bridge;
  placement: Placement;
  kinds: TabletKinds;
  /** The state of this node's pile, as far as the node has heard. */
  pileState: () => PileState;
}

/**
 * Runs the tablets that belong on this node, and passes requests to them. It holds at most one instance of a tablet.
 * Two nodes may both believe that they host one: the generation block, not the host, keeps that safe.
 *
 * A request, or the controller's `ensure`, starts a tablet if the pile leads and placement names this node. Otherwise
 * the answer is NOT_HERE, and the router looks elsewhere. An instance ends when a newer generation blocks it, or when
 * its pile is neither leading nor DEMOTED. A damaged tablet stays stopped and answers DAMAGED, until a retry or a
 * salvage gets it started.
 */
export class TabletHost {
  readonly #instances = new Map<number, Instance>();
  readonly #starts = new Budget(STARTS_AT_ONCE);
  readonly #shortage: SpaceShortage;
  #pendingBytes = 0;
  #changes = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly options: HostOptions,
  ) {
    this.#shortage = new SpaceShortage(runtime.clock);
    runtime.signal.addEventListener(
      'abort',
      options.bridge.changes.subscribe(() => (this.#changes += 1)),
    );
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
      const starts = tablets.map(async (record) => this.#started(this.#instance(record)));
      for (const start of await Promise.allSettled(starts)) {
        if (start.status === 'rejected' && !isFault(start.reason, 'DAMAGED', 'CORRUPT', 'GONE')) throw start.reason;
      }
      const idsWhere = (test: (running: RunningTablet) => boolean | undefined): number[] =>
        tablets.flatMap(({ id }) => {
          const running = this.#instances.get(id)?.running;
          return running && test(running) ? id : [];
        });
      return {
        closed: idsWhere(({ isClosed }) => isClosed?.()),
        busy: idsWhere(({ hasChores }) => hasChores?.()),
        large: [],
      };
    },
  };

  report(): TabletReport[] {
    return [...this.#instances.values()].map(({ record, running, damage }) => {
      const lost = running ? lostIn(running) : [];
      const stuck = running?.log.stuck ?? running?.stuck?.();
      return {
        name: describeTablet(record),
        generation: running?.log.generation ?? null,
        damage,
        ...(lost.length > 0 && { lost: lostOf(lost) }),
        ...(stuck && { stuck }),
        ...running?.describe?.(record),
      };
    });
  }

  /** Stops every tablet. Each starts again from its log when it is next asked for. */
  stopAll(cause: string): void {
    for (const { runtime } of [...this.#instances.values()]) runtime.stop(cause);
  }

  /** The nodes whose replicas have missed writes of the tablets that run here. */
  lagging(): string[] {
    return [...this.#instances.values()].flatMap(({ running }) => running?.lagging?.() ?? []);
  }

  async #request(request: TabletCall): Promise<unknown> {
    const { tablet, method, requestId, timeoutMs } = request.call;
    const { clock } = this.runtime;
    if (method === 'stop' && !this.#instances.has(tablet.id)) return undefined;
    const instance = this.#instance(tablet);
    const sizeBytes = payloadsOf(request).reduce((total, { length }) => total + length, LEAST_REQUEST_BYTES);
    if (this.#pendingBytes + sizeBytes > MAX_PENDING_BYTES)
      throw new Fault('UNREACHABLE', 'too many requests are waiting');
    const context = { requestId, deadline: new Deadline(clock, timeoutMs) };
    const serve = async (): Promise<unknown> => {
      const own = methodOf(this.#hostApi, method);
      if (own) return own(request, instance);
      const { api, log } = instance.running ?? (await this.#started(instance));
      const handler = methodOf(api, method) ?? methodOf(inspectionOf(log.losses), method);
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
      if (method === 'salvage' && isFault(error, 'INTERNAL')) throw error;
      if (isFault(error, 'BLOCKED') || instance.runtime.signal.aborted)
        throw new Fault('NOT_HERE', `${describeTablet(tablet)} has stopped: ${messageOf(error)}`);
      throw error;
    }
  }

  #kindOf({ kind }: TabletRecord): TabletKind {
    const { kinds } = this.options;
    if (kind !== 'catalog') return required(kinds[kind], `tablet kind ${kind}`);
    return { start: startCatalog, salvage: (context, forReal) => salvageCatalog(context, kinds, forReal) };
  }

  #explainWait(): string | undefined {
    const [wait] = this.options.bridge.pendingWaits.longest();
    return wait && `it waits for pile ${wait.pile}: ${wait.cause}`;
  }

  #belongsHere(tablet: number): boolean {
    const { node, placement, pileState } = this.options;
    return isLeading(pileState()) && placement.hostOf(tablet) === node;
  }

  #instance(record: TabletRecord): Instance {
    const { running, runtime } = this.#instances.get(record.id) ?? {};
    if (running && record.groups.length > running.log.losses.channels.groupIds.length)
      runtime?.stop('it spreads onto more groups');
    const known = this.#instances.get(record.id);
    if (known) {
      if ((record.sizeBytes ?? 0) > (known.record.sizeBytes ?? 0)) known.record = record;
      return known;
    }
    if (!this.#belongsHere(record.id)) {
      throw new Fault('NOT_HERE', `${describeTablet(record)} does not run on node ${this.options.node}`);
    }
    return this.#start(record, null);
  }

  readonly #hostApi: { [K in keyof HostApi]: (request: Parameters<HostApi[K]>[0], instance: Instance) => unknown } = {
    damage: async (_, instance) => {
      try {
        return describeLost(lostOf(lostIn(await this.#started(instance))));
      } catch (error) {
        if (isFault(error, 'DAMAGED')) return `${STOPPED}: ${error.message}`;
        throw error;
      }
    },
    stop: (_, { runtime }) => runtime.stop('it has been deleted'),
    salvage: (request, instance) => this.#salvage(instance, request),
  };

  /** A stopped tablet says so at once, also while it is tried again. */
  #started({ damage, started }: Instance): Promise<RunningTablet> {
    return damage === null ? started : Promise.reject(new Fault('DAMAGED', damage));
  }

  /** Waits for any attempt that is under way, so a salvage never runs beside a start or another salvage. */
  async #salvage(instance: Instance, { forReal, stopped }: Parameters<HostApi['salvage']>[0]): Promise<Salvaged> {
    const { record } = instance;
    const running = await instance.started.catch((error: unknown) => {
      if (isFault(error, 'DAMAGED', 'CORRUPT')) return null;
      throw error;
    });
    if (running && (stopped || !(await running.needsSalvage?.())))
      return { needed: false, lost: lostIn(running).map((what) => `no sound copy is left of ${what}`) };
    if (instance.runtime.signal.aborted) throw new Fault('NOT_HERE', 'it has just been started again');
    instance.runtime.stop('it is salvaged');
    let lost = null as string[] | null;
    const { started } = this.#start(record, instance.damage, async (context) => {
      lost = await this.#kindOf(record).salvage(context, forReal);
    });
    await started.catch((error: unknown) => {
      if (!forReal && lost !== null) return;
      // The router would send the call again for as long as its sender waits, and nobody would see the cause.
      if (isFault(error, 'BLOCKED', 'STOPPED', 'GONE', 'DAMAGED')) throw error;
      throw new Fault('INTERNAL', `the salvage failed: ${messageOf(error)}`);
    });
    const all = lost ?? [];
    const more = all.length - MAX_LISTED;
    return { needed: true, lost: more > 0 ? [...all.slice(0, MAX_LISTED), `and ${more} more`] : all };
  }

  #start(record: TabletRecord, damage: string | null, before?: (context: TabletContext) => Promise<void>): Instance {
    const { bridge } = this.options;
    const runtime = childRuntime(this.runtime);
    const context = { runtime, record, bridge, shortage: this.#shortage };
    const started = this.#starts.spend<RunningTablet>(1, async () => {
      await before?.(context);
      return this.#kindOf(record).start(context);
    });
    const instance: Instance = { record, runtime, started, damage, retry: null, changes: this.#changes };
    this.#instances.set(record.id, instance);
    const fields = { tablet: describeTablet(record) };
    runtime.signal.addEventListener('abort', () => {
      this.#instances.delete(record.id);
      if (!this.runtime.signal.aborted && instance.damage === null)
        runtime.log.info({ ...fields, cause: messageOf(runtime.signal.reason) }, 'a tablet stopped');
    });
    started.then(
      (running) => {
        instance.running = running;
        instance.damage = null;
        runtime.log.info({ ...fields, generation: running.log.generation }, 'a tablet started');
      },
      (error: unknown) => {
        if (!isFault(error)) runtime.log.error({ ...fields, err: error }, 'a tablet failed to start');
        if (!isFault(error, 'DAMAGED', 'CORRUPT')) {
          runtime.stop(error);
          return;
        }
        instance.damage = error.message;
        instance.retry = new Deadline(runtime.clock, RETRY_MS);
        if (error.message !== damage)
          runtime.log.error({ ...fields, cause: error.message }, 'a tablet is damaged, and stays stopped');
      },
    );
    return instance;
  }

  /**
   * Stops or retries tablets. One that belongs elsewhere serves on until a ping finds that its successor has started.
   */
  #review(): void {
    for (const { record, runtime, running, damage, retry, changes } of [...this.#instances.values()]) {
      const state = this.options.pileState();
      if (!isLeading(state) && state !== 'DEMOTED') runtime.stop(`its pile is ${state}`);
      else if (!this.#belongsHere(record.id)) {
        if (running) this.#probe(running);
        else runtime.stop('it belongs on another node');
      } else if (retry && (retry.passed() || changes !== this.#changes)) {
        runtime.stop('it is tried again');
        this.#start(record, damage);
      }
    }
  }

  readonly #probing = new WeakSet<RunningTablet>();

  #probe(running: RunningTablet): void {
    if (this.#probing.has(running)) return;
    this.#probing.add(running);
    void running.log
      .confirm()
      .catch(ignore)
      .finally(() => this.#probing.delete(running));
  }
}
