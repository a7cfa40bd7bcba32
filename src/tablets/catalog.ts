import { type ClusterConfig, STATIC_GROUP } from '../distconf/config.js';
import { Fault } from '../runtime/fault.js';
import { type Agreement, type AgreementCommand, applyToAgreements } from './agreements.js';
import { blockForGood, tabletsOnDisks } from './generation-blocks.js';
import { type TabletContext, TabletLog } from './log/tablet-log.js';
import type { CallContext, Machine, TabletRecord } from './tablet.js';

/** The most tablets of each kind. */
export const MAX_ENTRIES = 1000;
const MAX_DATA_CHANNELS = 16;
export const CATALOG_TABLET = 1;

export type Name = Pick<TabletRecord, 'kind' | 'name'>;

/** What a tablet is being filled from. Until that has ended, no client may use it. */
export interface Origin {
  tablet: number;
  /** The id and the name of that tablet's snapshot. */
  snapshot: string;
  name: string;
  /** All before this offset is durable in the copy. */
  offset: number;
  copiedBytes: number;
}

export interface Entry extends TabletRecord {
  createdMs: number;
  sizeBytes: number;
  origin?: Origin;
  /** What it was filled from, once that has ended. */
  copyOf?: Pick<Origin, 'tablet' | 'snapshot'>;
  /** It has been in a committed agreement. So a volume that cannot be asked may have snapshots. */
  hasAgreed?: boolean;
  /** Object lock has been asked for. So a bucket that cannot be asked may have locked versions. */
  hasLock?: boolean;
}

export interface Listing {
  entries: Entry[];
  /** Deleted tablets whose blobs may not be freed yet. */
  doomed: Entry[];
  /** The highest tablet id given out. Every id up to it that is neither listed nor reserved has been deleted. */
  lastTablet: number;
  reserved: number[];
  /** A catalog of the first release has none. */
  agreements?: Agreement[];
}

/** An entry is reserved, then its tablet writes a log, and only then is it opened to clients. */
export type CatalogCommand =
  | ['reserve', Name, groups: number[], sizeBytes: number, createdMs: number, origin?: Origin]
  | ['open', Name]
  | ['grow', Name, sizeBytes: number]
  /** With `tablet`, the entry is deleted only if the name still stands for that tablet. */
  | ['delete', Name, tablet?: number]
  | ['forget', tablet: number]
  // These, and an origin, only at format level 2.
  /** Notes how far a tablet is filled, or with null that it is whole. */
  | ['fill', Name, tablet: number, progress: Pick<Origin, 'offset' | 'copiedBytes'> | null]
  /** Deletes a tablet unless it is whole by now. */
  | ['abandon', Name, tablet: number]
  /** `groups` go on from those that the tablet has. */
  | ['spread', Name, tablet: number, groups: number[]]
  | ['lock', Name]
  | AgreementCommand;

export interface CatalogApi {
  /** Returns the name's entry, new or existing, or null if there are too many tablets of its kind. */
  reserve(
    request: Name & { groups: number[]; sizeBytes: number; origin?: Origin },
    context: CallContext,
  ): Promise<Entry | null>;
  open(request: Name, context: CallContext): Promise<Entry | null>;
  /** A smaller size changes nothing. */
  grow(request: Name & { sizeBytes: number }, context: CallContext): Promise<Entry | null>;
  remove(request: Name & { tablet?: number }, context: CallContext): Promise<Entry | null>;
  forget(request: { tablet: number }, context: CallContext): Promise<unknown>;
  fill(
    request: Name & { tablet: number; progress: Pick<Origin, 'offset' | 'copiedBytes'> | null },
    context: CallContext,
  ): Promise<unknown>;
  abandon(request: Name & { tablet: number }, context: CallContext): Promise<unknown>;
  spread(request: Name & { tablet: number; groups: number[] }, context: CallContext): Promise<unknown>;
  lock(request: Name, context: CallContext): Promise<unknown>;
  /** Returns the agreement as it stands afterwards. */
  agree(request: { command: AgreementCommand }, context: CallContext): Promise<Agreement | null>;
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

/** A placeholder reserves the id of a tablet that the catalog has lost, so its data is neither reused nor swept. */
const isPlaceholder = ({ kind }: Name): boolean => kind === 'catalog';

function withOrigin(entry: Entry, origin: Origin | undefined): Entry {
  const plain = { ...entry };
  delete plain.origin;
  return origin ? { ...plain, origin } : plain;
}

/** Each tablet starts at another group of its pool, so that the logs are spread too. */
export function channelsOn(pool: number[], turn: number): number[] {
  const first = turn % pool.length;
  const data = [...pool.slice(first), ...pool.slice(0, first)].slice(0, MAX_DATA_CHANNELS);
  return [...data.slice(0, 1), ...data];
}

export class CatalogMachine implements Machine<CatalogCommand, Entry | null> {
  readonly entries = new Map<string, Entry>();
  readonly doomed = new Map<number, Entry>();
  readonly agreements = new Map<string, Agreement>();
  lastTablet = CATALOG_TABLET;

  apply(command: CatalogCommand): Entry | null {
    if (command[0] === 'forget') {
      const [, tablet] = command;
      this.doomed.delete(tablet);
      return null;
    }
    if (command[0] === 'propose' || command[0] === 'decide' || command[0] === 'told') {
      applyToAgreements(this.agreements, command);
      const { committed, tablets = [] } = this.agreements.get(command[1]) ?? {};
      for (const [key, entry] of committed ? this.entries : [])
        if (tablets.includes(entry.id)) this.entries.set(key, { ...entry, hasAgreed: true });
      return null;
    }
    const [, name] = command;
    const key = keyOf(name);
    const known = this.entries.get(key);
    if (command[0] === 'reserve' && (!known || known.mayBeNew)) {
      const [, , groups, sizeBytes, createdMs, origin] = command;
      const entry = known ?? this.#reserve(name, groups, createdMs);
      if (entry) this.entries.set(key, withOrigin({ ...entry, sizeBytes }, origin));
    }
    if (known?.origin && command[0] === 'fill') {
      const [, , tablet, progress] = command;
      const { origin } = known;
      const whole = { ...withOrigin(known, undefined), copyOf: { tablet: origin.tablet, snapshot: origin.snapshot } };
      if (tablet === known.id) this.entries.set(key, progress ? withOrigin(known, { ...origin, ...progress }) : whole);
    }
    if (known && command[0] === 'open') this.entries.set(key, { ...known, mayBeNew: false });
    if (known && command[0] === 'lock') this.entries.set(key, { ...known, hasLock: true });
    if (known && command[0] === 'spread') {
      const [, , tablet, groups] = command;
      if (tablet === known.id && known.groups.every((group, index) => group === groups[index]))
        this.entries.set(key, { ...known, groups });
    }
    if (known && command[0] === 'grow') {
      const [, , sizeBytes] = command;
      this.entries.set(key, { ...known, sizeBytes: Math.max(known.sizeBytes, sizeBytes) });
    }
    const deletes = command[0] === 'delete' || (command[0] === 'abandon' && known?.origin !== undefined);
    if (!known || !deletes) return this.entries.get(key) ?? null;
    const [, , tablet] = command;
    if ((tablet ?? known.id) !== known.id) return null;
    this.entries.delete(key);
    this.doomed.set(known.id, known);
    return known;
  }

  rows(): Iterable<unknown> {
    return [
      this.lastTablet,
      ...[...this.entries.values()].map((entry) => ['entry', entry]),
      ...[...this.doomed.values()].map((entry) => ['doomed', entry]),
      ...[...this.agreements.values()].map((agreement) => ['agreement', agreement]),
    ];
  }

  restore(stored: unknown): void {
    const row = stored as number | ['entry' | 'doomed', Entry] | ['agreement', Agreement];
    if (typeof row === 'number') this.lastTablet = row;
    else if (row[0] === 'agreement') {
      const [, agreement] = row;
      this.agreements.set(agreement.id, agreement);
    } else {
      const [kind, entry] = row;
      if (kind === 'entry') this.entries.set(keyOf(entry), entry);
      else this.doomed.set(entry.id, entry);
    }
  }

  #reserve({ kind, name }: Name, pool: number[], createdMs: number): Entry | null {
    if ([...this.entries.values()].filter((entry) => entry.kind === kind).length >= MAX_ENTRIES) return null;
    const id = ++this.lastTablet;
    return { id, kind, name, groups: channelsOn(pool, id), mayBeNew: true, createdMs, sizeBytes: 0 };
  }
}

type CatalogLog = TabletLog<CatalogCommand, Entry | null, CatalogMachine>;

/**
 * Uses up the tablet ids that the disks know and the catalog does not, as after a force recovery. It logs only ordinary
 * commands, so every release replays it alike.
 */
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

/**
 * Starts the catalog: the tablet in the static group that maps each bucket's and volume's name to a tablet id and
 * groups. An id is never given out twice, and clients find an entry only once its tablet has a log.
 *
 * To create a tablet, `Directory` calls `reserve`, makes a first request of the new tablet, and calls `open`. To delete
 * one, `remove` frees the name and lists the entry as doomed, `Directory.purge` frees the blobs, and `forget` drops the
 * entry. The controller finishes any purge whose caller died.
 */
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
    async reserve({ kind, name, groups, sizeBytes, origin }, call) {
      const command: CatalogCommand = ['reserve', { kind, name }, groups, sizeBytes, context.runtime.clock.wallMs()];
      if (origin) command.push(origin);
      await skipOnce();
      // The catalog's last write may be long ago and says little about free space, so the disks are asked.
      if (!machine.entries.has(keyOf({ kind, name }))) await log.requireRoom(command);
      const entry = await log.submit(command, call);
      // The name's previous tablet may not be purged yet, and a node that remembers it could still write there.
      for (const last of [...machine.doomed.values()].filter((doomed) => keyOf(doomed) === keyOf({ kind, name })))
        await blockForGood(context.runtime, context.bridge, last);
      return entry;
    },
    open: ({ kind, name }, call) => log.submit(['open', { kind, name }], call),
    grow: ({ kind, name, sizeBytes }, call) => log.submit(['grow', { kind, name }, sizeBytes], call),
    remove: ({ kind, name, tablet }, call) =>
      log.submit(tablet === undefined ? ['delete', { kind, name }] : ['delete', { kind, name }, tablet], call),
    forget: ({ tablet }, call) => log.submit(['forget', tablet], call),
    fill: ({ kind, name, tablet, progress }, call) => log.submit(['fill', { kind, name }, tablet, progress], call),
    abandon: ({ kind, name, tablet }, call) => log.submit(['abandon', { kind, name }, tablet], call),
    spread: ({ kind, name, tablet, groups }, call) => log.submit(['spread', { kind, name }, tablet, groups], call),
    lock: ({ kind, name }, call) => log.submit(['lock', { kind, name }], call),
    async agree({ command }, call) {
      await log.submit(command, call);
      return machine.agreements.get(command[1]) ?? null;
    },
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
        agreements: [...machine.agreements.values()],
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
