import { stub } from '../interconnect/rpc.js';
import { PilebridgeError } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import { ignore, mapLimited } from '../runtime/tasks.js';
import { type Entry, MAX_ENTRIES } from '../tablets/catalog.js';
import { type Directory, type Salvage, type SalvageRequest, TABLETS_AT_ONCE } from '../tablets/directory.js';
import type { Client } from '../tablets/tablet.js';
import { Bucket } from './client.js';
import type { BucketApi } from './tablet.js';

interface Known {
  entry: Entry;
  tablet: Client<BucketApi>;
  /** Unlike `tablet`, this follows the name to a new tablet if the bucket is deleted and created again. */
  bucket: Bucket;
}

export interface BucketInfo {
  name: string;
  /** Both are null while the bucket's tablet cannot say. */
  objects: number | null;
  bytes: number | null;
  damage: string | null;
}

/** What the removed bucket held. After a dry run, `changed` says whether there is such a bucket. */
export type BucketRemoval = BucketInfo & { changed: boolean };

type Calls = Record<string, ((request: unknown) => Promise<unknown>) | undefined>;

const noSuchBucket = (name: string): Fault => new Fault('GONE', `the bucket ${name} does not exist`);

/** The cluster's buckets, as any node sees them. A bucket that does not exist gives the fault GONE. */
export class ObjectStore {
  /** A cache that needs no check against the catalog, since the tablet of a deleted bucket answers GONE. */
  readonly #known = new Map<string, Known>();

  constructor(
    private readonly runtime: Runtime,
    private readonly directory: Directory,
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
    throw new PilebridgeError(
      'USAGE',
      `There is no bucket "${name ?? ''}".`,
      '"pilebridge bucket list" shows the buckets.',
    );
  }

  /** The operator's delete. With `force` it needs nothing of the bucket's tablet. */
  async remove(name: string, { force, forReal }: { force: boolean; forReal: boolean }): Promise<BucketRemoval> {
    const { directory } = this;
    const entry = await directory.catalog().find({ kind: 'bucket', name });
    const info = entry ? await this.#infoOf(entry) : { name, objects: 0, bytes: 0, damage: null };
    const refusal = (why: string): PilebridgeError =>
      new PilebridgeError('REFUSED', `Bucket ${name} ${why}.`, 'Add --force to erase it with all that it holds.');
    if (!force && info.damage !== null) throw refusal(`is damaged: ${info.damage}`);
    if (!force && info.objects) throw refusal('holds objects');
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

  async #infoOf(entry: Entry): Promise<BucketInfo> {
    const { directory } = this;
    const summary = await directory.router
      .open<BucketApi>(entry)
      .summary({})
      .catch((error: unknown) => {
        if (isFault(error)) return { objects: null, bytes: null };
        throw error;
      });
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
