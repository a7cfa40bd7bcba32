import { createHash } from 'node:crypto';
import { type BlobId, blobSize } from '../disk/blob-id.js';

import { required } from '../runtime/errors.js';
import { Fault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import { ignore, mapLimited, pipelined } from '../runtime/tasks.js';
import { MiB } from '../runtime/units.js';
import { type BucketApi, HOLD_EVERY_MS } from './bucket.js';
import type { Listing, ListRequest } from './bucket-listing.js';
import type { ObjectInfo } from './bucket-machine.js';
import type { Entry } from './catalog.js';
import type { Directory } from './directory.js';
import type { Client } from './tablet.js';

/** These two bound the memory of a transfer, whatever the object's size. */
const CHUNK_BYTES = MiB;
const CHUNKS_IN_FLIGHT = 4;

export interface Download {
  info: ObjectInfo;
  /** The bytes from `start` up to, but without, `end`. */
  read(start: number, end: number): Iterable<Buffer> | AsyncIterable<Buffer>;
}

/** One bucket's objects as streams. */
export class Bucket {
  constructor(
    private readonly runtime: Runtime,
    private readonly tablet: Client<BucketApi>,
  ) {}

  /** `check` sees the MD5 of the whole body, and may refuse the object by throwing. Returns the ETag. */
  async put(
    key: string,
    body: AsyncIterable<Buffer>,
    headers: ObjectInfo['headers'],
    check: (md5: Buffer) => void,
  ): Promise<string> {
    const { tablet } = this;
    const hash = createHash('md5');
    const upload = { id: '', chunks: 0 };
    let sizeBytes = 0;
    let rest: Buffer[] = [];
    let release = ignore;
    async function* fullChunks(): AsyncGenerator<Buffer> {
      let restBytes = 0;
      for await (const piece of body) {
        hash.update(piece);
        sizeBytes += piece.length;
        rest.push(piece);
        restBytes += piece.length;
        // The last chunk, even a full one, travels with the command that makes the object appear.
        for (; restBytes > CHUNK_BYTES; restBytes -= CHUNK_BYTES) {
          const joined = Buffer.concat(rest);
          rest = [joined.subarray(CHUNK_BYTES)];
          yield joined.subarray(0, CHUNK_BYTES);
        }
      }
    }
    try {
      await mapLimited(fullChunks(), CHUNKS_IN_FLIGHT, (chunk) => {
        if (upload.chunks === 0) release = this.#hold((upload.id = this.runtime.random.id()));
        return tablet.putChunk({ upload: upload.id, index: upload.chunks++, data: [chunk] });
      });
      const md5 = hash.digest();
      check(md5);
      const info = { sizeBytes, etag: md5.toString('hex'), headers };
      const data = rest.length === 1 ? rest : [Buffer.concat(rest)];
      if (await tablet.put({ key, info, upload: upload.chunks > 0 ? upload : null, data })) return info.etag;
      throw new Fault('TIMEOUT', 'the upload was interrupted for so long that its start has expired');
    } catch (error) {
      // If this does not arrive either, the upload expires.
      if (upload.chunks > 0) tablet.abort({ upload: upload.id }).catch(ignore);
      throw error;
    } finally {
      release();
    }
  }

  async head(key: string): Promise<ObjectInfo | null> {
    return (await this.tablet.find({ key, read: false })).object;
  }

  async get(key: string): Promise<Download | null> {
    const { object, data } = await this.tablet.find({ key, read: true });
    if (!object) return null;
    const read = (start: number, end: number): Iterable<Buffer> | AsyncIterable<Buffer> =>
      object.blobs.length > 1
        ? this.#stream(object.blobs, start, end)
        : data.map((whole) => whole.subarray(start, end));
    return { info: object, read };
  }

  async remove(key: string): Promise<void> {
    await this.tablet.remove({ key });
  }

  list(request: ListRequest): Promise<Listing> {
    return this.tablet.list(request);
  }

  async *#stream(blobs: BlobId[], start: number, end: number): AsyncGenerator<Buffer> {
    let nextOffset = 0;
    const wanted = blobs
      .map((id) => ({ id, offset: (nextOffset += blobSize(id)) - blobSize(id) }))
      .filter(({ id, offset }) => offset < end && offset + blobSize(id) > start);
    const release = this.#hold(required(blobs[0], 'blob'));
    try {
      yield* pipelined(wanted, CHUNKS_IN_FLIGHT, async ({ id, offset }) => {
        const { data } = await this.tablet.readChunk({ id });
        return required(data[0], 'chunk').subarray(Math.max(0, start - offset), end - offset);
      });
    } finally {
      release();
    }
  }

  /** Keeps the tablet, and any successor, from releasing a transfer's blobs until the result is called. */
  #hold(holding: string): () => void {
    const renew = (): void => {
      this.tablet.hold({ holding }).catch(ignore);
      cancel = this.runtime.clock.after(HOLD_EVERY_MS, renew);
    };
    let cancel = this.runtime.clock.after(HOLD_EVERY_MS, renew);
    return () => cancel();
  }
}

/** The cluster's buckets, as any node sees them. */
export class ObjectStore {
  /** A bucket's record never changes, so it needs no confirming. */
  readonly #buckets = new Map<string, Bucket>();

  constructor(
    private readonly runtime: Runtime,
    private readonly directory: Directory,
  ) {}

  /** Creating a bucket that exists succeeds. */
  createBucket(name: string, pool?: string): ReturnType<Directory['create']> {
    return this.directory.create({ kind: 'bucket', name }, { pool }, (entry) =>
      this.directory.router.open<BucketApi>(entry).find({ key: '', read: false }),
    );
  }

  async listBuckets(): Promise<Entry[]> {
    return (await this.directory.list()).entries.filter(({ kind }) => kind === 'bucket');
  }

  async bucket(name: string): Promise<Bucket | null> {
    if (!this.#buckets.has(name)) {
      const entry = await this.directory.catalog().find({ kind: 'bucket', name });
      if (entry) this.#buckets.set(name, new Bucket(this.runtime, this.directory.router.open<BucketApi>(entry)));
    }
    return this.#buckets.get(name) ?? null;
  }
}
