import sortedBtree from 'sorted-btree';
import type { BlobId } from '../disk/blob-id.js';
import type { Machine } from './tablet.js';

export interface ObjectInfo {
  sizeBytes: number;
  etag: string;
  modifiedMs: number;
  headers: [name: string, value: string][];
}

export interface StoredObject extends ObjectInfo {
  blobs: BlobId[];
}

/** The chunks that were sent ahead of an object's last one. */
export interface Upload {
  id: string;
  chunks: number;
}

export type BucketCommand =
  | ['put', key: string, info: ObjectInfo, upload: Upload | null]
  | ['chunk', upload: string, index: number]
  | ['delete', key: string]
  /** Drops an unfinished upload, or an object that was replaced while it might be read. */
  | ['release', holding: string];

type Row =
  | ['object', key: string, sizeBytes: number, etag: string, modifiedMs: number, ObjectInfo['headers'], BlobId[]]
  | ['upload', id: string, chunks: [number, BlobId][]]
  | ['retired', id: string, blobs: BlobId[]];

/** A bucket's index. A key is its UTF-8 bytes as a Latin-1 string, so that text order is S3's order. */
export class BucketMachine implements Machine<BucketCommand, boolean> {
  readonly objects = new sortedBtree.default<string, StoredObject>(undefined, sortedBtree.simpleComparator);
  readonly uploads = new Map<string, Map<number, BlobId>>();
  /** Replaced objects of several blobs, by their first, which a download may still be reading. */
  readonly retired = new Map<string, BlobId[]>();

  /** False only for an object whose upload has lost chunks. */
  apply(command: BucketCommand, blob: BlobId | null, drop: (id: BlobId) => void): boolean {
    switch (command[0]) {
      case 'put': {
        const [, key, info, upload] = command;
        const blobs = [...(upload ? this.#takeUpload(upload.id) : []), ...(blob ? [blob] : [])];
        if (blobs.length !== (upload?.chunks ?? 0) + (blob ? 1 : 0)) {
          blobs.forEach(drop);
          return false;
        }
        this.#retire(key, drop);
        this.objects.set(key, { ...info, blobs });
        break;
      }
      case 'chunk': {
        const [, upload, index] = command;
        if (blob) this.uploads.set(upload, (this.uploads.get(upload) ?? new Map<number, BlobId>()).set(index, blob));
        break;
      }
      case 'delete':
        this.#retire(command[1], drop);
        this.objects.delete(command[1]);
        break;
      case 'release':
        [...this.#takeUpload(command[1]), ...(this.retired.get(command[1]) ?? [])].forEach(drop);
        this.retired.delete(command[1]);
    }
    return true;
  }

  rows(): Iterable<Row> {
    const objects = this.objects.clone();
    const uploads = [...this.uploads].map(([id, chunks]): Row => ['upload', id, [...chunks]]);
    const retired = [...this.retired].map(([id, blobs]): Row => ['retired', id, blobs]);
    return (function* (): Generator<Row> {
      for (const [key, { sizeBytes, etag, modifiedMs, headers, blobs }] of objects.entries()) {
        yield ['object', key, sizeBytes, etag, modifiedMs, headers, blobs];
      }
      yield* uploads;
      yield* retired;
    })();
  }

  restore(stored: unknown): void {
    const row = stored as Row;
    if (row[0] === 'upload') this.uploads.set(row[1], new Map(row[2]));
    else if (row[0] === 'retired') this.retired.set(row[1], row[2]);
    else
      this.objects.set(row[1], { sizeBytes: row[2], etag: row[3], modifiedMs: row[4], headers: row[5], blobs: row[6] });
  }

  *blobs(): Generator<BlobId> {
    for (const { blobs } of this.objects.values()) yield* blobs;
  }

  #takeUpload(id: string): BlobId[] {
    const chunks = [...(this.uploads.get(id) ?? [])];
    this.uploads.delete(id);
    return chunks.sort(([left], [right]) => left - right).map(([, blob]) => blob);
  }

  #retire(key: string, drop: (id: BlobId) => void): void {
    const blobs = this.objects.get(key)?.blobs ?? [];
    if (blobs[0] && blobs.length > 1) this.retired.set(blobs[0], blobs);
    else blobs.forEach(drop);
  }
}
