import { type ClusterConfig, STATIC_GROUP } from '../distconf/config.js';
import { type TabletContext, TabletLog } from './log/tablet-log.js';
import type { CallContext, Machine, TabletRecord } from './tablet.js';

/** Of buckets, and of volumes. */
export const MAX_ENTRIES = 1000;
const MAX_DATA_CHANNELS = 16;
const CATALOG_TABLET = 1;

export interface Name {
  kind: 'bucket' | 'volume';
  name: string;
}

export interface Entry extends TabletRecord {
  createdMs: number;
  sizeBytes: number;
}

export interface Listing {
  entries: Entry[];
  /** Deleted, but their blobs may still be there. */
  doomed: Entry[];
  /** Every tablet up to this one that is neither listed nor reserved has been deleted. */
  lastTablet: number;
  reserved: number[];
}

/** An entry is reserved, then its tablet writes a log, and only then is it opened to clients. */
type Command =
  | ['reserve', Name, groups: number[], sizeBytes: number, createdMs: number]
  | ['open', Name]
  | ['grow', Name, sizeBytes: number]
  /** With a tablet, only if the name still stands for that. */
  | ['delete', Name, tablet?: number]
  | ['forget', tablet: number];

export interface CatalogApi {
  /** Returns the entry, be it new or not, or null if there are too many. */
  reserve(request: Name & { groups: number[]; sizeBytes: number }, context: CallContext): Promise<Entry | null>;
  open(request: Name, context: CallContext): Promise<Entry | null>;
  /** A smaller size changes nothing. */
  grow(request: Name & { sizeBytes: number }, context: CallContext): Promise<Entry | null>;
  remove(request: Name & { tablet?: number }, context: CallContext): Promise<Entry | null>;
  forget(request: { tablet: number }, context: CallContext): Promise<unknown>;
  find(request: Name): Promise<Entry | null>;
  list(request: object): Promise<Listing>;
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

const keyOf = ({ kind, name }: Pick<TabletRecord, 'kind' | 'name'>): string => `${kind}/${name}`;

export class CatalogMachine implements Machine<Command, Entry | null> {
  readonly entries = new Map<string, Entry>();
  readonly doomed = new Map<number, Entry>();
  lastTablet = CATALOG_TABLET;

  apply(command: Command): Entry | null {
    if (command[0] === 'forget') {
      this.doomed.delete(command[1]);
      return null;
    }
    const key = keyOf(command[1]);
    const known = this.entries.get(key);
    if (command[0] === 'reserve' && (!known || known.mayBeNew)) {
      const entry = known ?? this.#reserve(command[1], command[2], command[4]);
      if (entry) this.entries.set(key, { ...entry, sizeBytes: command[3] });
    }
    if (known && command[0] === 'open') this.entries.set(key, { ...known, mayBeNew: false });
    if (known && command[0] === 'grow')
      this.entries.set(key, { ...known, sizeBytes: Math.max(known.sizeBytes, command[2]) });
    if (!known || command[0] !== 'delete') return this.entries.get(key) ?? null;
    if ((command[2] ?? known.id) !== known.id) return null;
    this.entries.delete(key);
    this.doomed.set(known.id, known);
    return known;
  }

  rows(): Iterable<unknown> {
    return [
      this.lastTablet,
      ...[...this.entries.values()].map((entry) => ['entry', entry]),
      ...[...this.doomed.values()].map((entry) => ['doomed', entry]),
    ];
  }

  restore(stored: unknown): void {
    const row = stored as number | ['entry' | 'doomed', Entry];
    if (typeof row === 'number') this.lastTablet = row;
    else if (row[0] === 'entry') this.entries.set(keyOf(row[1]), row[1]);
    else this.doomed.set(row[1].id, row[1]);
  }

  blobs(): never[] {
    return [];
  }

  #reserve({ kind, name }: Name, pool: number[], createdMs: number): Entry | null {
    if ([...this.entries.values()].filter((entry) => entry.kind === kind).length >= MAX_ENTRIES) return null;
    const id = ++this.lastTablet;
    // Each starts at another group of its pool, so that the logs are spread too.
    const first = id % pool.length;
    const data = [...pool.slice(first), ...pool.slice(0, first)].slice(0, MAX_DATA_CHANNELS);
    return { id, kind, name, groups: [...data.slice(0, 1), ...data], mayBeNew: true, createdMs, sizeBytes: 0 };
  }
}

export async function startCatalog(
  context: TabletContext,
): Promise<{ api: CatalogApi; log: TabletLog<Command, Entry | null, CatalogMachine> }> {
  const log = await TabletLog.start<Command, Entry | null, CatalogMachine>(context, () => new CatalogMachine());
  const { machine } = log;
  const api: CatalogApi = {
    reserve: ({ kind, name, groups, sizeBytes }, call) =>
      log.submit(['reserve', { kind, name }, groups, sizeBytes, context.runtime.clock.wallMs()], call),
    open: ({ kind, name }, call) => log.submit(['open', { kind, name }], call),
    grow: ({ kind, name, sizeBytes }, call) => log.submit(['grow', { kind, name }, sizeBytes], call),
    remove: ({ kind, name, tablet }, call) =>
      log.submit(tablet === undefined ? ['delete', { kind, name }] : ['delete', { kind, name }, tablet], call),
    forget: ({ tablet }, call) => log.submit(['forget', tablet], call),
    async find(request) {
      await log.confirm();
      const entry = machine.entries.get(keyOf(request));
      return entry?.mayBeNew === false ? entry : null;
    },
    async list() {
      await log.confirm();
      const all = [...machine.entries.values()].sort((left, right) => (left.name < right.name ? -1 : 1));
      return {
        entries: all.filter(({ mayBeNew }) => !mayBeNew),
        doomed: [...machine.doomed.values()],
        lastTablet: machine.lastTablet,
        reserved: all.filter(({ mayBeNew }) => mayBeNew).map(({ id }) => id),
      };
    },
  };
  return { api, log };
}
