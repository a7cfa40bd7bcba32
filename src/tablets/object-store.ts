import { stub } from '../interconnect/rpc.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import type { BucketApi } from './bucket.js';
import { Bucket } from './bucket-client.js';
import { type Entry, MAX_ENTRIES } from './catalog.js';
import type { Directory } from './directory.js';
import type { Client } from './tablet.js';

interface Known {
  entry: Entry;
  tablet: Client<BucketApi>;
  /** It follows the name to another tablet. */
  bucket: Bucket;
}

type Calls = Record<string, ((request: unknown) => Promise<unknown>) | undefined>;

const noSuchBucket = (name: string): Fault => new Fault('GONE', `the bucket ${name} does not exist`);

/** The cluster's buckets, as any node sees them. A bucket that does not exist gives the fault GONE. */
export class ObjectStore {
  /** A record needs no confirming, since the tablet of a deleted bucket says so itself. */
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
      await directory.strike(outcome.entry);
      return directory.create({ kind: 'bucket', name }, { pool }, probe);
    }
  }

  /** False if it holds objects. Once its tablet is closed, whoever notices strikes it from the catalog. */
  async deleteBucket(name: string): Promise<boolean> {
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
    return (this.#known.get(name) ?? (await this.#find(name))).bucket;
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
        // Another bucket may have its name by now.
        this.#known.delete(name);
        await this.directory.strike(asked.entry);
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
