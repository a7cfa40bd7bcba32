import { STATIC_GROUP, type ClusterConfig } from '../distconf/config.js';
import { type TabletContext, TabletLog } from './log/tablet-log.js';
import type { CallContext, Machine, TabletRecord } from './tablet.js';

export const MAX_BUCKETS = 1000;
const MAX_DATA_CHANNELS = 16;
const CATALOG_TABLET = 1;

export interface BucketRecord extends TabletRecord {
  createdMs: number;
}

/** A bucket is reserved, then its tablet writes a log, and only then is it opened to clients. */
type Command = { reserve: string; groups: number[]; createdMs: number } | { open: string };

export interface CatalogApi {
  /** Returns the bucket, be it new or not, or null if there are too many. */
  reserve(request: { name: string; groups: number[] }, context: CallContext): Promise<BucketRecord | null>;
  open(request: { name: string }, context: CallContext): Promise<BucketRecord | null>;
  find(request: { name: string }): Promise<BucketRecord | null>;
  list(request: object): Promise<BucketRecord[]>;
}

export function catalogRecord({ epoch }: ClusterConfig): TabletRecord {
  return {
    id: CATALOG_TABLET,
    kind: 'catalog',
    name: '',
    groups: [STATIC_GROUP, STATIC_GROUP],
    mayBeNew: !epoch.partial,
  };
}

class CatalogMachine implements Machine<Command, BucketRecord | null> {
  readonly buckets = new Map<string, BucketRecord>();
  #lastTablet = CATALOG_TABLET;

  apply(command: Command): BucketRecord | null {
    const name = 'open' in command ? command.open : command.reserve;
    const known = this.buckets.get(name);
    if ('open' in command) {
      if (known) this.buckets.set(name, { ...known, mayBeNew: false });
    } else if (!known && this.buckets.size < MAX_BUCKETS) {
      const id = ++this.#lastTablet;
      // Each bucket starts at another group of its pool, so that the logs are spread too.
      const first = id % command.groups.length;
      const data = [...command.groups.slice(first), ...command.groups.slice(0, first)].slice(0, MAX_DATA_CHANNELS);
      const groups = [...data.slice(0, 1), ...data];
      this.buckets.set(name, { id, kind: 'bucket', name, groups, mayBeNew: true, createdMs: command.createdMs });
    }
    return this.buckets.get(name) ?? null;
  }

  rows(): Iterable<unknown> {
    return [this.#lastTablet, ...this.buckets.values()];
  }

  restore(row: unknown): void {
    if (typeof row === 'number') this.#lastTablet = row;
    else this.buckets.set((row as BucketRecord).name, row as BucketRecord);
  }

  blobs(): never[] {
    return [];
  }
}

export async function startCatalog(
  context: TabletContext,
): Promise<{ api: CatalogApi; log: TabletLog<Command, BucketRecord | null, CatalogMachine> }> {
  const log = await TabletLog.start<Command, BucketRecord | null, CatalogMachine>(context, () => new CatalogMachine());
  const { buckets } = log.machine;
  const api: CatalogApi = {
    reserve: ({ name, groups }, call) =>
      log.submit({ reserve: name, groups, createdMs: context.runtime.clock.wallMs() }, call),
    open: ({ name }, call) => log.submit({ open: name }, call),
    async find({ name }) {
      await log.confirm();
      const bucket = buckets.get(name);
      return bucket?.mayBeNew === false ? bucket : null;
    },
    async list() {
      await log.confirm();
      return [...buckets.values()]
        .filter(({ mayBeNew }) => !mayBeNew)
        .sort((left, right) => (left.name < right.name ? -1 : 1));
    },
  };
  return { api, log };
}
