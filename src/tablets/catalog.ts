import { type ClusterConfig, STATIC_GROUP } from '../distconf/config.js';
import { Fault } from '../runtime/fault.js';
import { blockForGood, tabletsOnDisks } from './generation-blocks.js';
import { type TabletContext, TabletLog } from './log/tablet-log.js';
import type { CallContext, Machine, TabletRecord } from './tablet.js';

/** Of each kind of tablet. */
export const MAX_ENTRIES = 1000;
const MAX_DATA_CHANNELS = 16;
export const CATALOG_TABLET = 1;

export type Name = Pick<TabletRecord, 'kind' | 'name'>;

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
export type CatalogCommand =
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

export const keyOf = ({ kind, name }: Name): string => `${kind}/${name}`;

/** A reserved entry that holds the id of a tablet which the catalog has lost, so that its data is neither reused nor swept. */
const isPlaceholder = ({ kind }: Name): boolean => kind === 'catalog';

/** Each tablet starts at another group of its pool, so that the logs are spread too. */
export function channelsOn(pool: number[], turn: number): number[] {
  const first = turn % pool.length;
  const data = [...pool.slice(first), ...pool.slice(0, first)].slice(0, MAX_DATA_CHANNELS);
  return [...data.slice(0, 1), ...data];
}

export class CatalogMachine implements Machine<CatalogCommand, Entry | null> {
  readonly entries = new Map<string, Entry>();
  readonly doomed = new Map<number, Entry>();
  lastTablet = CATALOG_TABLET;

  apply(command: CatalogCommand): Entry | null {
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
    return { id, kind, name, groups: channelsOn(pool, id), mayBeNew: true, createdMs, sizeBytes: 0 };
  }
}

type CatalogLog = TabletLog<CatalogCommand, Entry | null, CatalogMachine>;

/** Draws the ids that the disks know and the catalog does not, as after a force recovery. Every release replays this alike. */
async function skipUsedIds(context: TabletContext, log: CatalogLog): Promise<void> {
  const traces = await tabletsOnDisks(context, log.machine.lastTablet);
  const highest = [...traces.keys()].reduce((most, id) => Math.max(most, id), 0);
  const commands: CatalogCommand[] = [];
  for (let id = log.machine.lastTablet + 1; id <= highest; id++) {
    const name: Name = { kind: 'catalog', name: String(id) };
    commands.push(['reserve', name, [STATIC_GROUP], 0, 0]);
    if (traces.get(id)?.deleted !== false) commands.push(['delete', name], ['forget', id]);
  }
  const full =
    [...log.machine.entries.values()].filter(isPlaceholder).length +
      [...traces.values()].filter(({ deleted }) => !deleted).length >
    MAX_ENTRIES;
  if (full) throw new Fault('DAMAGED', 'it lacks too many buckets and volumes; run "pilebridge bucket salvage"');
  await Promise.all(commands.map((command) => log.submit(command)));
}

export async function startCatalog(
  context: TabletContext,
): Promise<{ api: CatalogApi; log: CatalogLog; needsSalvage: () => Promise<boolean> }> {
  const log: CatalogLog = await TabletLog.start(context, () => new CatalogMachine());
  const { machine } = log;
  let skipping: Promise<void> | null = null;
  const skipOnce = (): Promise<void> =>
    (skipping ??= skipUsedIds(context, log).catch((error: unknown) => {
      skipping = null;
      throw error;
    }));
  const api: CatalogApi = {
    async reserve({ kind, name, groups, sizeBytes }, call) {
      const command: CatalogCommand = ['reserve', { kind, name }, groups, sizeBytes, context.runtime.clock.wallMs()];
      await skipOnce();
      // The catalog is written too seldom to know whether there is room.
      if (!machine.entries.has(keyOf({ kind, name }))) await log.requireRoom(command);
      const entry = await log.submit(command, call);
      // If its deleter died, a node that remembers the name's last tablet could still write there.
      for (const last of [...machine.doomed.values()].filter((doomed) => keyOf(doomed) === keyOf({ kind, name })))
        await blockForGood(context.runtime, context.bridge, last);
      return entry;
    },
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
  const needsSalvage = async (): Promise<boolean> =>
    [...machine.entries.values()].some(isPlaceholder) ||
    [...(await tabletsOnDisks(context, machine.lastTablet))].some(
      ([id, { deleted }]) => !deleted && id > machine.lastTablet,
    );
  return { api, log, needsSalvage };
}
