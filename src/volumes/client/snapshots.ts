import { refuse } from '../../piles/operations.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import { mapLimited } from '../../runtime/tasks.js';
import { formatDuration } from '../../runtime/units.js';
import type { Entry } from '../../tablets/catalog.js';
import { type Directory, TABLETS_AT_ONCE } from '../../tablets/directory.js';
import type { Client } from '../../tablets/tablet.js';
import type { LayerListing } from '../layers/snapshotter.js';
import type { ScheduleRule } from '../layers/tree.js';
import type { VolumeApi } from '../tablet/tablet.js';
import { noSuchSnapshot, noSuchVolume, requireNoClone, requireWhole } from './errors.js';
import { checkSnapshotName, checkVolumeName } from './names.js';
import { SnapshotTaker } from './snapshot-taker.js';
import { infoOf, type VolumeInfo, type Volumes } from './volumes.js';

const MAX_VOLUMES = 64;
const [LEAST_PERIOD_MS, LONGEST_PERIOD_MS] = [1000, 366 * 86_400_000];
/** Leaves room for snapshots that are taken by hand, and for the schedule's next one. */
const MAX_KEPT = 500;

export interface SnapshotName {
  volume: string;
  name: string;
}

export interface SnapshotInfo extends SnapshotName {
  created: string;
  /** What one copy takes of the blocks written between the snapshot before and this one. Null if no disk has said. */
  usedBytes: number | null;
  sizeBytes: number;
  scheduled: boolean;
}

export type ScheduleInfo = ScheduleRule & { volume: string };

export interface SnapshotListing {
  /** By volume, and then oldest first. */
  snapshots: SnapshotInfo[];
  schedules: ScheduleInfo[];
  /** The volumes that are stopped, and so do not tell their snapshots. */
  damaged: string[];
}

export interface ScheduleChange {
  volume: string;
  schedule: ScheduleRule | null;
  /** The schedule's snapshots that are now too many, and go. */
  surplus: string[];
  changed: boolean;
}

export type CloneInfo = VolumeInfo & { changed: boolean; cloning: boolean };

const snapshotsIn = (volume: string, { snapshots }: LayerListing): SnapshotInfo[] =>
  snapshots.map(({ name, createdMs, usedBytes, sizeBytes, scheduled }) => ({
    volume,
    name,
    created: new Date(createdMs).toISOString(),
    usedBytes,
    sizeBytes,
    scheduled,
  }));

function checkRule({ everyMs, keep }: ScheduleRule): void {
  if (!Number.isInteger(everyMs) || everyMs < LEAST_PERIOD_MS || everyMs > LONGEST_PERIOD_MS)
    throw new PilebridgeError(
      'USAGE',
      `A schedule's period is from ${formatDuration(LEAST_PERIOD_MS)} to ${formatDuration(LONGEST_PERIOD_MS)}.`,
      'Give one such as 1h.',
    );
  if (!Number.isInteger(keep) || keep < 1 || keep > MAX_KEPT)
    throw new PilebridgeError('USAGE', `A schedule keeps 1 to ${MAX_KEPT} snapshots.`, 'Give a count such as 24.');
}

/** The snapshots of the cluster's volumes, as any node sees them. Without `forReal` a change is only checked. */
export class Snapshots {
  readonly #taker: SnapshotTaker;

  constructor(
    runtime: Runtime,
    private readonly directory: Directory,
    private readonly volumes: Volumes,
    /** Throws unless the format level allows the feature. */
    private readonly requireLevel: (feature: string) => void,
  ) {
    this.#taker = new SnapshotTaker(runtime, directory);
  }

  async list(volume: string | null): Promise<SnapshotListing> {
    const all = await this.#entries('Listing snapshots');
    const listing: SnapshotListing = { snapshots: [], schedules: [], damaged: [] };
    const entries = volume === null ? all : [named(all, volume)];
    const answers = await mapLimited(entries, TABLETS_AT_ONCE, (entry) =>
      this.#open(entry)
        .layers({ measured: true })
        .catch((error: unknown) => {
          if (volume !== null || !isFault(error, 'DAMAGED', 'CORRUPT', 'GONE')) throw error;
          if (error.code !== 'GONE') listing.damaged.push(entry.name);
        }),
    );
    for (const [index, { name }] of entries.entries()) {
      const layers = answers[index];
      if (layers) listing.snapshots.push(...snapshotsIn(name, layers));
      if (layers?.schedule)
        listing.schedules.push({ volume: name, everyMs: layers.schedule.everyMs, keep: layers.schedule.keep });
    }
    return listing;
  }

  async create(
    volumes: string[],
    name: string,
    forReal: boolean,
  ): Promise<{ snapshots: SnapshotInfo[]; changed: boolean }> {
    checkSnapshotName(name);
    const names = [...new Set(volumes)];
    if (names.length === 0 || names.length > MAX_VOLUMES)
      throw new PilebridgeError(
        'USAGE',
        `A snapshot is of 1 to ${MAX_VOLUMES} volumes.`,
        'Name those that belong together.',
      );
    const all = await this.#entries('Taking a snapshot');
    const entries = names.map((volume) => named(all, volume));
    entries.forEach(requireWhole);
    const changed = forReal ? await this.#taker.take(entries, name, false) : !(await this.#taker.exists(entries, name));
    const snapshots = await mapLimited(entries, TABLETS_AT_ONCE, async (entry) =>
      snapshotsIn(entry.name, await this.#open(entry).layers({ measured: true })).filter((one) => one.name === name),
    );
    return { snapshots: snapshots.flat(), changed };
  }

  /** The snapshot is gone at once, and a merge gives its space back. */
  async remove({ volume, name }: SnapshotName, forReal: boolean): Promise<SnapshotName & { changed: boolean }> {
    const all = await this.#entries('Deleting a snapshot');
    const entry = named(all, volume);
    const id = (await this.#open(entry).layers({ measured: false })).snapshots.find((one) => one.name === name)?.id;
    if (id !== undefined) requireNoClone(all, entry.id, id);
    if (id !== undefined && forReal) await this.#open(entry).deleteSnapshot({ id });
    return { volume, name, changed: id !== undefined };
  }

  async rollBack(snapshot: SnapshotName, forReal: boolean): Promise<SnapshotName & { changed: boolean }> {
    const { volume, name } = snapshot;
    const { entry, id } = await this.#find(snapshot, 'A rollback');
    const outcome = await this.#open(entry).rollBack({ id, forReal });
    if (outcome === 'deleted') throw noSuchSnapshot(volume, name);
    if (typeof outcome === 'string') return { volume, name, changed: outcome === 'done' };
    throw refuse(
      `Volume ${volume} is held by ${outcome.holder}.`,
      `Stop that client. If it is gone, run "pilebridge volume detach ${volume}".`,
    );
  }

  /** Makes the new volume, which the controller then fills. */
  async clone(snapshot: SnapshotName, name: string, pool: string | undefined, forReal: boolean): Promise<CloneInfo> {
    checkVolumeName(name);
    const { entry: source, id, sizeBytes, all } = await this.#find(snapshot, 'Cloning a snapshot');
    const origin = {
      tablet: source.id,
      snapshot: id,
      name: `${snapshot.volume}@${snapshot.name}`,
      offset: 0,
      copiedBytes: 0,
    };
    const known = all.find((entry) => entry.name === name);
    if (!known && !forReal) return { name, sizeBytes, created: '', changed: true, cloning: false };
    const { entry, created } = known
      ? { entry: known, created: false }
      : await this.volumes.make(name, sizeBytes, pool, origin);
    const from = entry.origin ?? entry.copyOf;
    if (from?.tablet === source.id && from.snapshot === id)
      return { ...infoOf(entry), changed: created, cloning: entry.origin !== undefined };
    throw refuse(`Volume ${name} exists, and is no clone of ${origin.name}.`, 'Choose another name.');
  }

  async cloneState(name: string): Promise<{ cloning: boolean }> {
    const entry = await this.directory.catalog().find({ kind: 'volume', name });
    if (entry) return { cloning: entry.origin !== undefined };
    throw refuse(
      `The clone ${name} is gone: it or its snapshot was deleted before it was whole.`,
      'Clone another snapshot.',
    );
  }

  async schedule(volume: string, rule: ScheduleRule | null, forReal: boolean): Promise<ScheduleChange> {
    if (rule) checkRule(rule);
    const entry = named(await this.#entries('A schedule of snapshots'), volume);
    requireWhole(entry);
    const { schedule, snapshots } = await this.#open(entry).layers({ measured: false });
    const changed = schedule?.everyMs !== rule?.everyMs || schedule?.keep !== rule?.keep;
    if (changed && forReal) await this.#open(entry).setSchedule({ rule });
    const surplus = rule ? snapshots.filter(({ scheduled }) => scheduled).slice(0, -rule.keep) : [];
    return { volume, schedule: rule, surplus: surplus.map(({ name }) => name), changed };
  }

  async #entries(feature: string): Promise<Entry[]> {
    this.requireLevel(feature);
    const { entries, agreements } = await this.directory.list();
    await this.#taker.finishCommitted(agreements);
    return entries.filter(({ kind }) => kind === 'volume');
  }

  async #find(
    { volume, name }: SnapshotName,
    feature: string,
  ): Promise<{ all: Entry[]; entry: Entry; id: string; sizeBytes: number }> {
    const all = await this.#entries(feature);
    const entry = named(all, volume);
    const found = (await this.#open(entry).layers({ measured: false })).snapshots.find((one) => one.name === name);
    if (!found) throw noSuchSnapshot(volume, name);
    return { all, entry, id: found.id, sizeBytes: found.sizeBytes };
  }

  #open(entry: Entry): Client<VolumeApi> {
    return this.directory.router.open<VolumeApi>(entry);
  }
}

function named(entries: Entry[], volume: string): Entry {
  const entry = entries.find(({ name }) => name === volume);
  if (entry) return entry;
  throw noSuchVolume(volume);
}
