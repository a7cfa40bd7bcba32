import { stub } from '../interconnect/rpc.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import type { BucketApi } from './bucket.js';
import { Bucket } from './bucket-client.js';
import { type Entry, MAX_ENTRIES } from './catalog.js';
import type { Directory } from './directory.js';
import type { Client } from './tablet.js';

type Calls = Record<string, ((request: unknown) => Promise<unknown>) | undefined>;

const noSuchBucket = (name: string): Fault => new Fault('GONE', `the bucket ${name} does not exist`);

/** The cluster's buckets, as any node sees them. A bucket that does not exist gives the fault GONE. */
export class ObjectStore {
  /** A record needs no confirming, since the tablet of a deleted bucket says so itself. */
  readonly #known = new Map<string, { entry: Entry; tablet: Client<BucketApi> }>();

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
      await directory.strike(outcome.entry);
      return directory.create({ kind: 'bucket', name }, { pool }, probe);
    }
  }

  /** False if it holds objects. Once its tablet is closed, whoever notices strikes it from the catalog. */
  async deleteBucket(name: string): Promise<boolean> {
    this.#known.delete(name);
    const { entry, tablet } = await this.#find(name);
    if ((await tablet.close({})) === 'not-empty') return false;
    this.#known.delete(name);
    await this.directory.strike(entry);
    this.directory.bury(entry).catch(ignore);
    return true;
  }

  async listBuckets(): Promise<Entry[]> {
    return (await this.directory.list()).entries.filter(({ kind }) => kind === 'bucket');
  }

  async bucket(name: string): Promise<Bucket> {
    let known = await this.#find(name);
    const call = async (method: string, request: unknown): Promise<unknown> => {
      const { entry, tablet } = known;
      const ask = (asked: Client<BucketApi>): Promise<unknown> | undefined =>
        (asked as unknown as Calls)[method]?.(request);
      try {
        return await ask(tablet);
      } catch (error) {
        if (!isFault(error, 'GONE')) throw error;
        // Another bucket may have its name by now.
        this.#known.delete(name);
        await this.directory.strike(entry);
        known = await this.#find(name);
        return ask(known.tablet);
      }
    };
    return new Bucket(this.runtime, stub<Client<BucketApi>>(call));
  }

  async #find(name: string): Promise<{ entry: Entry; tablet: Client<BucketApi> }> {
    const cached = this.#known.get(name);
    if (cached) return cached;
    const entry = await this.directory.catalog().find({ kind: 'bucket', name });
    if (!entry) throw noSuchBucket(name);
    const found = { entry, tablet: this.directory.router.open<BucketApi>(entry) };
    // Buckets that other nodes deleted would otherwise pile up here.
    if (this.#known.size >= MAX_ENTRIES) this.#known.clear();
    this.#known.set(name, found);
    return found;
  }
}
