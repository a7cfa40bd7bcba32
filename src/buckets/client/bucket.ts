import { createHash, hash } from 'node:crypto';
import { blobSize } from '../../disk/blob-id.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import { ignore, mapLimited, pipelined } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';
import type { Client } from '../../tablets/tablet.js';
import {
  type BlobPage,
  type BucketApi,
  type Chunk,
  type Content,
  type Found,
  HOLD_EVERY_MS,
  type Written,
} from '../api.js';
import type { Condition, Headers, Labels, MultipartName, ObjectInfo, Outcome, Version } from '../objects.js';
import type { BucketSettings } from '../settings.js';

/** With the number of chunks in flight, this bounds the memory of a transfer, whatever the object's size. */
export const CHUNK_BYTES = MiB;

/** Beyond this many, a body's buffered pieces are joined, since tiny pieces cost far more than their bytes. */
export const MAX_PIECES = 1024;

export interface Source {
  /** A buffer is the whole body. */
  pieces: AsyncIterable<Buffer> | Buffer;
  chunksInFlight: number;
  /** Sees the MD5 of the whole body, and gives the headers to store, or refuses it by throwing. */
  finish(md5: Buffer): Headers;
}

export interface Download extends Pick<Found, 'versionId' | 'expiry'> {
  info: Version;
  /** The bytes from `start` up to, but without, `end`. */
  read(start: number, end: number, chunksInFlight: number): Buffer[] | AsyncGenerator<Buffer, void>;
}

/** Ends an upload at a chunk that the tablet has refused. */
class Refused extends Error {
  constructor(readonly outcome: Outcome) {
    super(outcome);
  }
}

type Commit = (content: Omit<Content, 'key'>) => Promise<Written>;
export type Stored = Written & Pick<ObjectInfo, 'etag'>;

/**
 * One bucket's objects as streams, on the node that serves the S3 request. `ObjectStore` hands these out, and calls
 * that need no stream go straight to `tablet`. An object appears whole or not at all.
 *
 * An upload sends all chunks but the last ahead, and the last with the command that makes the object appear. A download
 * finds the object, and then reads its chunks in order, several at a time. A transfer of several chunks keeps renewing
 * a hold on its blobs, so that the tablet does not release them under it.
 */
export class Bucket {
  constructor(
    private readonly runtime: Runtime,
    readonly tablet: Client<BucketApi>,
  ) {}

  put(key: string, source: Source, condition: Condition, labels?: Labels): Promise<Stored> {
    return this.#upload(source, (content) =>
      this.tablet.put({ key, condition, ...content, ...(labels && { labels }) }),
    );
  }

  putPart(name: MultipartName, number: number, source: Source): Promise<Stored> {
    return this.#upload(source, (content) => this.tablet.putPart({ ...content, ...name, number }));
  }

  /** Null if there is no such key. With `read` false, only the result's `info` is of use. */
  async get(key: string, read = true): Promise<Download | null> {
    return this.downloadOf(key, await this.tablet.find({ key, read }));
  }

  /** Throws unless the bucket still exists. It reads no page of the index. */
  async confirm(): Promise<void> {
    await this.tablet.list({ prefix: '', delimiter: '', after: '', limit: 0 });
  }

  /** A tablet of the first release has none. */
  settings(): Promise<BucketSettings> {
    return this.tablet.settings({}).catch((error: unknown) => {
      if (isFault(error, 'INVALID')) return this.confirm().then(() => ({}));
      throw error;
    });
  }

  downloadOf(key: string, { object, data, lost, versionId, expiry }: Found): Download | null {
    if (!object) return null;
    const isStreamed = object.sizeBytes > 0 && (object.list !== undefined || object.blobs.length > 1);
    return {
      info: object,
      versionId,
      expiry,
      read: (start, end, chunksInFlight) =>
        isStreamed
          ? this.#stream(key, object, lost, start, end, chunksInFlight)
          : data.map((whole) => whole.subarray(start, end)),
    };
  }

  async #upload(source: Source, commit: Commit): Promise<Stored> {
    const { pieces } = source;
    if (!Buffer.isBuffer(pieces) || pieces.length > CHUNK_BYTES) return this.#uploadInChunks(source, commit);
    const md5 = hash('md5', pieces, 'buffer');
    const info = { sizeBytes: pieces.length, etag: md5.toString('hex'), headers: source.finish(md5) };
    return { etag: info.etag, ...(await commit({ info, upload: null, data: [pieces] })) };
  }

  async #uploadInChunks(source: Source, commit: Commit): Promise<Stored> {
    const { tablet } = this;
    const digest = createHash('md5');
    const upload = { id: '', chunks: 0 };
    let sizeBytes = 0;
    let rest: Buffer[] = [];
    let release = ignore;
    async function* fullChunks(): AsyncGenerator<Buffer> {
      let restBytes = 0;
      for await (const piece of Buffer.isBuffer(source.pieces) ? [source.pieces] : source.pieces) {
        digest.update(piece);
        sizeBytes += piece.length;
        rest.push(piece);
        restBytes += piece.length;
        // The last chunk, even a full one, travels with the command that makes the object appear.
        for (; restBytes > CHUNK_BYTES; restBytes -= CHUNK_BYTES) {
          const joined = Buffer.concat(rest);
          rest = [joined.subarray(CHUNK_BYTES)];
          yield joined.subarray(0, CHUNK_BYTES);
        }

        if (rest.length > MAX_PIECES) rest = [Buffer.concat(rest)];
      }
    }
    try {
      await mapLimited(fullChunks(), source.chunksInFlight, async (chunk) => {
        if (upload.chunks === 0) release = this.#hold((upload.id = this.runtime.random.id()));
        const outcome = await tablet.putChunk({ upload: upload.id, index: upload.chunks++, data: [chunk] });
        if (outcome !== 'done') throw new Refused(outcome);
      });
      const md5 = digest.digest();
      const info = { sizeBytes, etag: md5.toString('hex'), headers: source.finish(md5) };
      const data = rest.length === 1 ? rest : [Buffer.concat(rest)];
      const written = await commit({ info, upload: upload.chunks > 0 ? upload : null, data });
      if (written.outcome !== 'expired') return { ...written, etag: info.etag };
      throw new Fault('TIMEOUT', 'the upload was interrupted for so long that its start has expired');
    } catch (error) {
      // If the abort does not arrive either, the upload expires.
      if (upload.chunks > 0) tablet.abort({ upload: upload.id }).catch(ignore);
      if (error instanceof Refused) return { outcome: error.outcome, etag: '', modifiedMs: 0 };
      throw error;
    } finally {
      release();
    }
  }

  async *#stream(
    key: string,
    { blobs, list }: Version,
    lost: Chunk | undefined,
    start: number,
    end: number,
    width: number,
  ): AsyncGenerator<Buffer, void> {
    const { tablet } = this;
    const first = list ?? required(blobs[0], 'blob');
    const isWanted = ({ id, offset }: Chunk): boolean => offset < end && offset + blobSize(id) > start;
    async function* wanted(): AsyncGenerator<Chunk> {
      for (let page: BlobPage = { offset: 0, blobs }; ;) {
        let { offset } = page;
        for (const id of page.blobs) {
          if (isWanted({ id, offset })) yield { id, offset };
          offset += blobSize(id);
        }
        if (offset >= end) return;
        page = await tablet.locate({ key, first, offset: Math.max(start, offset) });
      }
    }
    const release = this.#hold(first);
    try {
      // A download that is bound to fail does so before its first byte.
      if (lost && isWanted(lost)) await tablet.readChunk({ id: lost.id, key });
      yield* pipelined(wanted(), width, async ({ id, offset }) => {
        const { data } = await tablet.readChunk({ id, key });
        return required(data[0], 'chunk').subarray(Math.max(0, start - offset), end - offset);
      });
    } finally {
      release();
    }
  }

  /** Keeps the tablet, and any successor, from releasing a transfer's blobs until the returned function is called. */
  #hold(holding: string): () => void {
    const renew = (): void => {
      this.tablet.hold({ holding }).catch(ignore);
      cancel = this.runtime.clock.after(HOLD_EVERY_MS, renew);
    };
    let cancel = this.runtime.clock.after(HOLD_EVERY_MS, renew);
    return () => cancel();
  }
}
