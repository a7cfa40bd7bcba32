import { channelOf, LAST_GENERATION, ORIGIN, positionOf } from '../disk/blob-id.js';
import { ProxyProxy } from '../proxyproxy/proxy-proxy.js';
import type { Bridge } from '../proxyproxy/view.js';
import { within } from '../runtime/clock.js';
import { childRuntime, type Runtime } from '../runtime/runtime.js';
import { type CatalogApi, catalogRecord, type Entry, type Listing, type Name } from './catalog.js';
import type { TabletRouter } from './router.js';
import type { Client } from './tablet.js';

const BURIAL_MS = 10_000;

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

  /** Without a pool, the first is taken. `start` makes any request of the new tablet. An entry that exists is returned as it is. */
  async create(
    name: Name,
    { pool, sizeBytes = 0 }: { pool?: string | undefined; sizeBytes?: number },
    start: (entry: Entry) => Promise<unknown>,
  ): Promise<{ entry: Entry; created: boolean } | 'no-such-pool' | 'too-many'> {
    const pairs = this.bridge.config().groups.filter((pair) => pair.pool !== null);
    const groups = pairs.filter((pair) => pair.pool === (pool ?? pairs[0]?.pool)).map(({ id }) => id);
    if (groups.length === 0) return 'no-such-pool';
    const entry = await this.catalog().reserve({ ...name, groups, sizeBytes });
    if (!entry) return 'too-many';
    if (!entry.mayBeNew) return { entry, created: false };
    await start(entry);
    return { entry: (await this.catalog().open(name)) ?? entry, created: true };
  }

  /** Takes a closed bucket from the catalog. */
  async strike({ name, id }: Entry): Promise<void> {
    await this.catalog().remove({ kind: 'bucket', name, tablet: id });
  }

  /** Stops a deleted tablet for good, and frees its blobs. The controller does so for any whose deleter died. */
  async bury({ id: tablet, groups }: Entry): Promise<void> {
    const runtime = childRuntime(this.runtime);
    const steps = [...new Set(groups)].map(async (group) => {
      const proxy = new ProxyProxy(runtime, this.bridge, group);
      const barriers = [...groups.keys()]
        .filter((index) => groups[index] === group)
        .map((index) => ({ channel: channelOf(tablet, index), soft: ORIGIN, hard: positionOf(LAST_GENERATION, 0) }));
      await proxy.block({ tablet, generation: LAST_GENERATION, issuer: 'deleted' });
      return () => proxy.collect({ actor: null, keep: [], doNotKeep: [], barriers });
    });
    try {
      const collects = await within(runtime.clock, BURIAL_MS, Promise.all(steps), 'a pile');
      await within(runtime.clock, BURIAL_MS, Promise.all(collects.map((collect) => collect())), 'a pile');
    } finally {
      runtime.stop();
    }
    await this.catalog().forget({ tablet });
  }
}
