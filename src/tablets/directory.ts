import { channelOf, LAST_GENERATION, ORIGIN, positionOf } from '../disk/blob-id.js';
import { isFirstLevel } from '../distconf/level.js';
import { refuse } from '../piles/operations.js';
import { ProxyProxy } from '../proxyproxy/proxy-proxy.js';
import type { Bridge } from '../proxyproxy/view.js';
import { within } from '../runtime/clock.js';
import { Fault, isFault } from '../runtime/fault.js';
import { childRuntime, type Runtime } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import { type CatalogApi, catalogRecord, type Entry, type Listing, type Name, type Origin } from './catalog.js';
import { STOPPED } from './damage.js';
import { blockForGood } from './generation-blocks.js';
import type { HostApi } from './host.js';
import type { TabletRouter } from './router.js';
import { type Client, describeTablet, type TabletRecord } from './tablet.js';

const PURGE_MS = 10_000;
/** The most data channels of a bucket. Each costs a request in every round of its garbage collection. */
const MOST_SPREAD = 64;
/** For a call that a tablet's host answers at once. */
export const ASK_HOST_MS = 2000;
/** A salvage may have to read all of its tablet's data. */
export const SALVAGE_MS = 24 * 3_600_000;
/** How many tablets a listing asks at a time. */
export const TABLETS_AT_ONCE = 64;

export interface Salvage extends Name {
  /** False if the tablet runs and needs no salvage. After a dry run: whether a salvage would be made. */
  changed: boolean;
  /** What is or may be lost, in sentences. */
  lost: string[];
  /** Names the tablet and the state that the report is about. */
  plan: string;
}

export interface SalvageRequest {
  forReal: boolean;
  /**
   * The `plan` that a dry run returned. If the tablet's state has changed since, the salvage is refused, as it could
   * lose what the dry run did not report.
   */
  plan?: string | undefined;
}

/** The catalog, as any node sees it. */
export class Directory {
  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    readonly router: TabletRouter,
  ) {}

  catalog(timeoutMs?: number, abandoned?: AbortSignal): Client<CatalogApi> {
    return this.router.open<CatalogApi>(catalogRecord(this.bridge.config()), timeoutMs, abandoned);
  }

  list(timeoutMs?: number): Promise<Listing> {
    return this.catalog(timeoutMs).list({});
  }

  /**
   * Creates a tablet, by default in the first pool. `start` must make some request of the new tablet, so that it writes
   * its log. An entry that exists is returned as it is.
   */
  async create(
    name: Name,
    { pool, sizeBytes = 0, origin }: { pool?: string | undefined; sizeBytes?: number; origin?: Origin },
    start: (entry: Entry) => Promise<unknown>,
  ): Promise<{ entry: Entry; created: boolean } | 'no-such-pool' | 'too-many'> {
    const pairs = this.bridge.config().groups.filter((pair) => pair.pool !== null);
    const groups = pairs.filter((pair) => pair.pool === (pool ?? pairs[0]?.pool)).map(({ id }) => id);
    if (groups.length === 0) return 'no-such-pool';
    const entry = await this.catalog().reserve({ ...name, groups, sizeBytes, ...(origin && { origin }) });
    if (!entry) return 'too-many';
    if (!entry.mayBeNew) return { entry, created: false };
    await start(entry);
    return { entry: (await this.catalog().open(name)) ?? entry, created: true };
  }

  /** Gives a bucket the groups that its pool has gained. A volume's rows stay on the groups that it began with. */
  async spread({ kind, name, id, groups }: Entry): Promise<void> {
    const config = this.bridge.config();
    if (kind !== 'bucket' || isFirstLevel(config)) return;
    const [pool, highest] = [config.groups.find((pair) => pair.id === groups[0])?.pool, Math.max(...groups)];
    const added = config.groups.filter((pair) => pair.pool === pool && pair.id > highest).map((pair) => pair.id);
    const all = [...groups, ...added.sort((left, right) => left - right)].slice(0, 1 + MOST_SPREAD);
    if (all.length > groups.length) await this.catalog().spread({ kind, name, tablet: id, groups: all });
  }

  /** Takes a closed tablet from the catalog. */
  async removeClosed({ kind, name, id }: Entry): Promise<void> {
    await this.catalog().remove({ kind, name, tablet: id });
  }

  /** Describes a tablet's damage. Null if it has none, or does not answer in time. */
  damageOf(record: TabletRecord): Promise<string | null> {
    return this.#host(record, ASK_HOST_MS)
      .damage({})
      .catch((error: unknown) => {
        if (!isFault(error)) throw error;
        // A host of the first release tells only that a tablet is stopped.
        return error.code === 'DAMAGED' ? error.message : null;
      });
  }

  /** Without a name, or while it is stopped, the catalog is salvaged. Null if there is no such name. */
  async salvage(name: Name | null, { forReal, plan: shown }: SalvageRequest): Promise<Salvage | null> {
    const config = this.bridge.config();
    // The caller names the nodes to upgrade.
    if (isFirstLevel(config)) throw new Fault('INVALID', 'a salvage needs format level 2');
    const catalog = catalogRecord(config);
    const record = await (name ? this.catalog().find(name) : Promise.resolve(catalog)).catch((error: unknown) => {
      if (isFault(error, 'DAMAGED')) return catalog;
      throw error;
    });
    if (!record) return null;
    // Asked with the usual timeout first, so that a missing host is not waited for as long as a salvage may take.
    const damage = await this.#host(record).damage({});
    const stopped = damage?.startsWith(STOPPED) ?? false;
    const plan = `${record.id}/${stopped ? 'stopped' : 'running'}`;
    if (shown !== undefined && shown !== plan)
      throw refuse(
        `The state of ${describeTablet(record)} has changed since the plan.`,
        'Nothing changed. Run the command again.',
      );
    const { needed, lost } = await this.#host(record, SALVAGE_MS).salvage({ forReal, stopped });
    return { kind: record.kind, name: record.name, changed: needed, lost, plan };
  }

  /** Stops a deleted tablet for good, and frees its blobs. The controller does so for any whose deleter died. */
  async purge(entry: Entry): Promise<void> {
    const { id: tablet, groups } = entry;
    const runtime = childRuntime(this.runtime);
    const collect = (group: number): Promise<void> => {
      const barriers = [...groups.keys()]
        .filter((index) => groups[index] === group)
        .map((index) => ({ channel: channelOf(tablet, index), soft: ORIGIN, hard: positionOf(LAST_GENERATION, 0) }));
      return new ProxyProxy(runtime, this.bridge, group).collect({ actor: null, keep: [], doNotKeep: [], barriers });
    };
    try {
      await within(runtime.clock, PURGE_MS, blockForGood(runtime, this.bridge, entry), 'a pile');
      // Otherwise an idle or stopped tablet would stay in its host's report for a while.
      await this.#host(entry, ASK_HOST_MS).stop({}).catch(ignore);
      await within(runtime.clock, PURGE_MS, Promise.all([...new Set(groups)].map(collect)), 'a pile');
    } finally {
      runtime.stop();
    }
    await this.catalog().forget({ tablet });
  }

  #host(record: TabletRecord, timeoutMs?: number): Client<HostApi> {
    return this.router.open<HostApi>(record, timeoutMs);
  }
}
