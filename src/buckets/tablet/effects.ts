import { type BlobId, blobSize } from '../../disk/blob-id.js';
import { batches, sum } from '../../runtime/tasks.js';
import { blobsName, encode, garbageName } from '../entries.js';
import { DELETED } from '../index/page.js';
import type { Garbage, Version } from '../objects.js';
import { countEntry, noUsage } from '../usage.js';

/** A version has so many blob ids in its own entry at most, which keeps the pages of a listing dense. */
const INLINE_BLOBS = 8;
const PAGE_BLOBS = 256;

/** What one command does to a bucket's index. An entry that it replaces must have been passed to `see`. */
export class Effects {
  readonly writes = new Map<string, string>();
  readonly drops: BlobId[] = [];
  /** The change of the bucket's usage. */
  readonly usage = noUsage();
  /** The downloads that it may cut short. */
  readonly retired: string[] = [];
  readonly #seen = new Map<string, string | undefined>();

  /** Notes what the index says, and returns that with these effects on top. */
  see(name: string, value: string | undefined): string | undefined {
    if (!this.#seen.has(name)) this.#seen.set(name, value);
    return this.#seen.get(name);
  }

  set(name: string, value: string, version?: Version): void {
    const before = this.#seen.get(name);
    if (before !== undefined) countEntry(this.usage, name, before, -1);
    if (value !== DELETED) countEntry(this.usage, name, value, 1, version);
    this.#seen.set(name, value === DELETED ? undefined : value);
    this.writes.set(name, value);
  }

  remove(name: string): void {
    if (this.#seen.get(name) !== undefined) this.set(name, DELETED);
  }

  /** Enters the blobs of one part of a list. */
  setBlobs(key: string, list: string, number: number, blobs: BlobId[]): void {
    let end = 0;
    for (const page of batches(blobs, PAGE_BLOBS))
      this.set(blobsName(key, list, number, (end += sum(page.map(blobSize)))), encode(page));
  }

  /** Returns the fields by which a version refers to these blobs. */
  contentOf(key: string, blobs: BlobId[]): Pick<Version, 'blobs' | 'list'> {
    const [list] = blobs;
    if (list === undefined || blobs.length <= INLINE_BLOBS) return { blobs };
    this.setBlobs(key, list, 1, blobs);
    return { blobs: [], list };
  }

  /** Frees a single blob at once, since a download reads that in one step. Others wait for their downloads. */
  discard(garbage: Garbage): void {
    const { key, blobs, list, spare } = garbage;
    const holding = list ?? (blobs.length > 1 ? blobs[0] : undefined);
    if (holding === undefined) return void this.drops.push(...blobs);
    this.set(garbageName(holding), encode({ key, blobs, list, ...(spare && { spare }) } satisfies Garbage));
    this.retired.push(holding);
  }
}
