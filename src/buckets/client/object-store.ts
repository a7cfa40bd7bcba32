import { stub } from '../../interconnect/rpc.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import { ignore, mapLimited } from '../../runtime/tasks.js';
import { type Entry, MAX_ENTRIES } from '../../tablets/catalog.js';
import { type Directory, type Salvage, type SalvageRequest, TABLETS_AT_ONCE } from '../../tablets/directory.js';
import type { Client } from '../../tablets/tablet.js';
import type { BucketApi, Summary } from '../api.js';
import type { Outcome } from '../objects.js';
import type { BucketSettings, Quota } from '../settings.js';
import { Bucket } from './bucket.js';

interface Known {
  entry: Entry;
  tablet: Client<BucketApi>;
  /** Unlike `tablet`, this follows the name to a new tablet if the bucket is deleted and created again. */
  bucket: Bucket;
}

/** The counts are null while the bucket's tablet cannot say. */
export type BucketInfo = { [Field in keyof Summary]: Summary[Field] | null } & { name: string; damage: string | null };

const UNKNOWN = { objects: null, bytes: null, versions: null, uploadBytes: null, quota: null };

/** What the removed bucket held. After a dry run, `changed` says whether there is such a bucket. */
export type BucketRemoval = BucketInfo & { changed: boolean };

type Calls = Record<string, ((request: unknown) => Promise<unknown>) | undefined>;

const noSuchBucket = (name: string): Fault => new Fault('GONE', `the bucket ${name} does not exist`);

const unknownBucket = (name: string): PilebridgeError =>
  new PilebridgeError('USAGE', `There is no bucket "${name}".`, '"pilebridge bucket list" shows the buckets.');

/** The cluster's buckets, as any node sees them. A bucket that does not exist gives the fault GONE. */
export class ObjectStore {
  /** A cache that needs no check against the catalog, since the tablet of a deleted bucket answers GONE. */
  readonly #known = new Map<string, Known>();

  constructor(
    private readonly runtime: Runtime,
    private readonly directory: Directory,
    /** Throws unless the format level allows the feature. */
    readonly requireLevel: (feature: string) => void,
  ) {}

  /** Creating a bucket that exists succeeds. */
  async createBucket(name: string, pool?: string): ReturnType<Directory['create']> {
    const { directory } = this;
    const probe = (entry: Entry): Promise<unknown> =>
      directory.router.open<BucketApi>(entry).find({ key: '', read: false });
    const outcome = await directory.create({ kind: 'bucket', name }, { pool }, probe);
    if (typeof outcome === 'string' || outcome.created) return outcome;
    try {
      await probe(outcome.entry);
      return outcome;
    } catch (error) {
      if (!isFault(error, 'GONE')) throw error;
      await directory.removeClosed(outcome.entry);
      return directory.create({ kind: 'bucket', name }, { pool }, probe);
    }
  }

  /** False if the bucket holds objects. Once its tablet is closed, whoever notices removes it from the catalog. */
  async deleteBucket(name: string): Promise<boolean> {
    const { entry, tablet } = await this.#find(name);
    if ((await tablet.close({})) === 'not-empty') return false;
    this.#known.delete(name);
    await this.directory.removeClosed(entry);
    this.directory.purge(entry).catch(ignore);
    return true;
  }

  async listBuckets(): Promise<Entry[]> {
    return (await this.directory.list()).entries.filter(({ kind }) => kind === 'bucket');
  }

  async survey(): Promise<BucketInfo[]> {
    return mapLimited(await this.listBuckets(), TABLETS_AT_ONCE, (entry) => this.#infoOf(entry));
  }

  /** Without a name, or while it is stopped, the catalog is salvaged. */
  async salvage(name: string | null, request: SalvageRequest): Promise<Salvage> {
    const salvage = await this.directory.salvage(name === null ? null : { kind: 'bucket', name }, request);
    if (salvage) return salvage;
    throw unknownBucket(name ?? '');
  }

  /** Before a bucket can have a lock, the catalog knows that it may. */
  async configure(name: string, change: BucketSettings): Promise<Outcome> {
    const { tablet } = await this.bucket(name);
    if (change.lock) await this.directory.catalog().lock({ kind: 'bucket', name });
    return tablet.configure({ change });
  }

  /** What the bucket holds stays, even if it is more. */
  async setQuota(name: string, quota: Quota | null, forReal: boolean): Promise<BucketInfo & { changed: boolean }> {
    this.requireLevel('A quota');
    if (
      quota &&
      ![quota.bytes, quota.objects].every((most) => most === null || (Number.isSafeInteger(most) && most >= 0))
    )
      throw new PilebridgeError('USAGE', 'A quota is made of whole numbers.', 'Give one such as --size 100GiB.');
    const entry = await this.directory.catalog().find({ kind: 'bucket', name });
    if (!entry) throw unknownBucket(name);
    const info = await this.#infoOf(entry);
    const changed =
      info.objects === null || info.quota?.bytes !== quota?.bytes || info.quota?.objects !== quota?.objects;
    if (changed && forReal) await this.configure(name, { quota });
    return { ...info, quota, changed };
  }

  /** The operator's delete. With `force` it needs the bucket's tablet only if that may have locked versions. */
  async remove(name: string, { force, forReal }: { force: boolean; forReal: boolean }): Promise<BucketRemoval> {
    const { directory } = this;
    const entry = await directory.catalog().find({ kind: 'bucket', name });
    const info = entry
      ? await this.#infoOf(entry)
      : { ...UNKNOWN, name, objects: 0, bytes: 0, versions: 0, uploadBytes: 0, damage: null };
    const refusal = (why: string): PilebridgeError =>
      new PilebridgeError('REFUSED', `Bucket ${name} ${why}.`, 'Add --force to erase it with all that it holds.');
    if (!force && info.damage !== null) throw refusal(`is damaged: ${info.damage}`);
    if (!force && info.versions) throw refusal(info.objects ? 'holds objects' : 'holds old versions or delete markers');
    if (force && entry) await this.#closeUnlessLocked(entry, info, forReal);
    if (forReal && entry && !force && !(await this.deleteBucket(name))) throw refusal('holds objects');
    if (forReal && force) {
      // By its name alone, this also removes a bucket that was damaged before it could be opened.
      const removed = await directory.catalog().remove({ kind: 'bucket', name, ...(entry && { tablet: entry.id }) });
      this.#known.delete(name);
      if (removed) await directory.purge(removed);
    }
    return { ...info, changed: entry !== null };
  }

  async bucket(name: string): Promise<Bucket> {
    return (this.#known.get(name) ?? (await this.#find(name))).bucket;
  }

  async #closeUnlessLocked(entry: Entry, { damage, objects }: BucketInfo, forReal: boolean): Promise<void> {
    const { name, hasLock } = entry;
    if (objects === null && !hasLock) return;
    const locked = await this.directory.router
      .open<BucketApi>(entry)
      .closeUnlessLocked({ forReal })
      .catch((error: unknown) => {
        // The first release has no locks.
        if (isFault(error, 'INVALID', 'GONE')) return null;
        if (!isFault(error, 'DAMAGED', 'CORRUPT')) throw error;
        throw new PilebridgeError(
          'REFUSED',
          `Bucket ${name} has object lock, and is too damaged to show that no version is locked: ${damage ?? error.message}.`,
          `Run "pilebridge bucket salvage ${name}" first.`,
        );
      });
    if (locked === null) return;
    throw new PilebridgeError(
      'REFUSED',
      `Bucket ${name} holds ${locked}, which is locked.`,
      'Wait for its retention to end. A legal hold, or a retention in governance mode, can be lifted through S3.',
    );
  }

  async #infoOf(entry: Entry): Promise<BucketInfo> {
    const { directory } = this;
    const summary = await directory.router
      .open<BucketApi>(entry)
      .summary({})
      .then(
        (known) => ({ ...UNKNOWN, versions: known.objects, ...known }),
        (error: unknown) => {
          if (isFault(error)) return UNKNOWN;
          throw error;
        },
      );
    return { name: entry.name, ...summary, damage: await directory.damageOf(entry) };
  }

  async #find(name: string): Promise<Known> {
    const entry = await this.directory.catalog().find({ kind: 'bucket', name });
    if (!entry) throw noSuchBucket(name);
    const tablet = this.directory.router.open<BucketApi>(entry);
    let current = { entry, tablet };
    const call = async (method: string, request: unknown): Promise<unknown> => {
      const asked = current;
      try {
        return await (asked.tablet as unknown as Calls)[method]?.(request);
      } catch (error) {
        if (!isFault(error, 'GONE')) throw error;
        // A new bucket may have the deleted one's name by now.
        this.#known.delete(name);
        await this.directory.removeClosed(asked.entry);
        current = await this.#find(name);
        return (current.tablet as unknown as Calls)[method]?.(request);
      }
    };
    const known = { entry, tablet, bucket: new Bucket(this.runtime, stub<Client<BucketApi>>(call)) };
    // Buckets that other nodes deleted would otherwise pile up here.
    if (this.#known.size >= MAX_ENTRIES) this.#known.clear();
    this.#known.set(name, known);
    return known;
  }
}
