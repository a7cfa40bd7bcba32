import { type BlobId, blobSize } from '../../disk/blob-id.js';
import { Fault } from '../../runtime/fault.js';
import type { Holding } from '../../tablets/tablet.js';
import type { BlobPage, BucketApi, Chunk, Found, VersionName } from '../api.js';
import { decode, KIND, listIn, listStart, partName } from '../entries.js';
import { type Index, PAST, type View } from '../index/view.js';
import type { ObjectInfo, Version } from '../objects.js';
import { expiryOf } from '../settings.js';
import type { BucketHoldings } from './holdings.js';
import { locate } from './lists.js';
import { multipartIn } from './multiparts.js';
import { findVersion, shownId } from './versions.js';
import { type BucketLog, gone } from './writer.js';

/** Reads a bucket. It answers only once the tablet has confirmed that no newer generation had started. */
export class BucketReader {
  constructor(
    private readonly log: BucketLog,
    private readonly index: Index,
    private readonly holdings: BucketHoldings,
    private readonly hold: (holding: string) => void,
  ) {}

  async confirm(): Promise<void> {
    await this.log.confirm();
    if (this.log.machine.closed) throw gone();
  }

  async confirmed<T>(read: (view: View) => Promise<T>): Promise<T> {
    const [, result] = await Promise.all([this.confirm(), this.index.read(read)]);
    return result;
  }

  async find(request: VersionName & { read: boolean }): Promise<Found> {
    const { index, log } = this;
    const { key, version, read } = request;
    for (;;) {
      // One entry needs no view of its own.
      const entry = await (version === undefined
        ? findVersion(index, request)
        : index.read((view) => findVersion(view, request)));
      const [, object] = entry ?? [];
      const { settings, closed } = log.machine;
      const versionId = object && shownId(settings, object);
      if (!object || object.marker) {
        await this.confirm();
        return { object: null, data: [], ...(object && { marker: object, versionId }) };
      }
      const found = { object, versionId, expiry: object.replacedMs ? undefined : expiryOf(settings, key, object) };
      const [only] = read && object.blobs.length === 1 && !closed ? object.blobs : [];
      if (!only) {
        const holding = object.list ?? object.blobs[0];
        if (read && holding !== undefined) this.hold(holding);
        const [download] = await Promise.all([read && this.#download(key, object), this.confirm()]);
        return { ...found, data: [], ...download };
      }
      const data = (await log.read(only)) ?? (await this.#recover(only, this.holdings.ofVersion(key, object)));
      if (data) return { ...found, data: [data] };
    }
  }

  async locate(key: string, list: string, offset: number): Promise<BlobPage> {
    // A checkpoint of format level 1 has no key for a replaced object.
    for (const under of [key, '']) {
      const page = await this.index.read((view) => locate(view, under, list, offset));
      if (page.blobs.length > 0) return page;
    }
    throw new Fault('STOPPED', 'the object was replaced during a pause in its download');
  }

  async readChunk(id: BlobId, key: string): Promise<Buffer> {
    const data = (await this.log.read(id)) ?? (await this.#recover(id, await this.holdings.find(key, id)));
    if (data) return data;
    throw new Fault('CORRUPT', 'a part of the object is lost, or it was replaced during its download');
  }

  readonly parts: BucketApi['parts'] = (request) =>
    this.confirmed(async (view) => {
      const { key, id, after, limit } = request;
      const multipart = await multipartIn(view, request);
      if (!multipart) return null;
      const cursor = view.scan(`${partName(key, id, Math.min(after, 0xffff))}\0`, listStart(KIND.part, key, id) + PAST);
      const parts: (ObjectInfo & { number: number })[] = [];
      while (parts.length < limit && (await cursor.nextLive()))
        parts.push({ ...decode<ObjectInfo>(cursor.value), number: listIn(cursor.key).number });
      return { ...multipart, parts };
    });

  /** What a download of several blobs is told at its start. */
  async #download(key: string, object: Version): Promise<Partial<Found>> {
    const lost = await this.#firstLost(key, object);
    const { list } = object;
    // A node of the first release knows no list.
    const page = list !== undefined && this.log.machine.firstLevel && (await this.locate(key, list, 0));
    return { ...(page && { object: { ...object, blobs: page.blobs } }), ...(lost && { lost }) };
  }

  async #firstLost(key: string, { blobs, list, sizeBytes }: Version): Promise<Chunk | undefined> {
    const lost = this.log.losses.lostOf(key);
    for (let offset = 0; lost.size > 0 && offset < sizeBytes;) {
      for (const id of list === undefined ? blobs : (await this.locate(key, list, offset)).blobs) {
        if (lost.has(id)) return { id, offset };
        offset += blobSize(id);
      }
      if (list === undefined) break;
    }
    return undefined;
  }

  /** Looks everywhere for a blob that a plain read did not give. Undefined if nothing refers to it any more. */
  async #recover(id: BlobId, holding: Holding | undefined): Promise<Buffer | undefined> {
    if (!holding || !(await holding.isHeld())) return undefined;
    const data = (await this.log.losses.recover(new Map([[id, holding]]))).found.get(id);
    if (data || !(await holding.isHeld())) return data;
    throw new Fault('CORRUPT', `no sound copy of ${holding.name ?? ''} is left; overwrite or delete it`);
  }
}
