import sortedBtree from 'sorted-btree';
import type { BlobId } from '../disk/blob-id.js';
import { batches, sum } from '../runtime/tasks.js';
import type { Holding, Machine } from '../tablets/tablet.js';

/** The most multipart uploads that may be under way in one bucket. */
export const MAX_MULTIPARTS = 10_000;
/** Keeps a row of a checkpoint far below the size of a blob. */
const ROW_BLOBS = 8192;
/** About what a row weighs without its key, headers and blobs, and what each blob adds. */
const ROW_BYTES = 64;
const BLOB_ID_BYTES = 42;

export type Headers = [name: string, value: string][];

export interface ObjectInfo {
  sizeBytes: number;
  etag: string;
  modifiedMs: number;
  headers: Headers;
}

/** An object, or a part of a multipart upload. */
export interface StoredObject extends ObjectInfo {
  blobs: BlobId[];
}

/** Names the chunks of a body that were sent ahead of its last one. */
export interface Upload {
  id: string;
  chunks: number;
}

export interface MultipartInfo {
  id: string;
  key: string;
  createdMs: number;
  headers: Headers;
  /** Rises with each part. */
  revision: number;
}

export interface Multipart extends MultipartInfo {
  parts: Map<number, StoredObject>;
}

/** The key must be absent, present, or have one of these ETags. */
export type Condition = null | 'absent' | 'present' | string[];

export type Outcome =
  | 'done'
  /** The chunks that were sent ahead are gone. */
  | 'expired'
  | 'no-such-key'
  | 'unmet'
  | 'no-such-upload'
  /** A part was uploaded after the revision that `complete` names. */
  | 'changed'
  | 'too-many'
  | 'not-empty'
  | 'closed';

export type BucketCommand =
  | ['put', key: string, info: ObjectInfo, upload: Upload | null, condition: Condition]
  | ['chunk', upload: string, index: number]
  | ['delete', key: string, condition: Condition]
  /** Drops an unfinished upload, or an object that was replaced while it might be read. */
  | ['release', holding: string]
  | ['begin', multipart: MultipartInfo]
  | ['part', key: string, info: ObjectInfo, upload: Upload | null, multipart: string, number: number]
  | ['complete', key: string, multipart: string, revision: number, numbers: number[], info: ObjectInfo, Condition]
  | ['cancel', key: string, multipart: string]
  /** The first step of deleting the bucket, after which it takes nothing more. */
  | ['close'];

type Row =
  | ['object', key: string, sizeBytes: number, etag: string, modifiedMs: number, Headers, BlobId[]]
  | ['upload', id: string, chunks: [number, BlobId][]]
  | ['retired', id: string, blobs: BlobId[]]
  /** The leading blob ids of an object too large for one row. The next row completes it. */
  | ['blobs', BlobId[]]
  | ['multipart', MultipartInfo]
  | ['part', multipart: string, number: number, StoredObject]
  | ['closed'];

type Drop = (id: BlobId) => void;

const NO_HEADERS: Headers = [];

/** Millions of objects stay in memory, so each is made as small as it can be. */
const objectOf = ({ sizeBytes, etag, modifiedMs, headers }: ObjectInfo, blobs: BlobId[]): StoredObject => ({
  sizeBytes,
  etag,
  modifiedMs,
  headers: headers.length > 0 ? headers : NO_HEADERS,
  blobs: blobs.slice(),
});

const weightOf = (key: string, headers: Headers, blobs: number): number =>
  headers.reduce(
    (total, [name, value]) => total + name.length + value.length,
    ROW_BYTES + key.length + BLOB_ID_BYTES * blobs,
  );

/** A key as its owner wrote it. */
export const describeKey = (key: string): string => `key "${Buffer.from(key, 'latin1').toString()}"`;

export function keyOfRow(stored: unknown): string | null {
  const [kind, key] = stored as Row;
  return kind === 'object' ? key : null;
}

function* rowsWith(blobs: BlobId[], row: (last: BlobId[]) => Row): Generator<Row> {
  const pages = blobs.length > ROW_BLOBS ? [...batches(blobs, ROW_BLOBS)] : [blobs];
  for (const page of pages) yield page === pages.at(-1) ? row(page) : ['blobs', page];
}

/** A bucket's index. A key is its UTF-8 bytes as a Latin-1 string, so that text order is S3's order. */
export class BucketMachine implements Machine<BucketCommand, Outcome> {
  readonly objects = new sortedBtree.default<string, StoredObject>(undefined, sortedBtree.simpleComparator);
  readonly uploads = new Map<string, Map<number, BlobId>>();
  /** The blobs of replaced or deleted objects that a download may still be reading, by each object's first blob. */
  readonly retired = new Map<string, BlobId[]>();
  readonly multiparts = new Map<string, Multipart>();
  closed = false;
  /** The total size of all objects. */
  sizeBytes = 0;
  #objectRowBytes = 0;
  #restoring: BlobId[][] = [];

  apply(command: BucketCommand, blob: BlobId | null, drop: Drop): Outcome {
    // A closed bucket need not drop the command's blob: all its blobs are about to go with the tablet.
    if (this.closed) return 'closed';
    switch (command[0]) {
      case 'put':
      case 'part': {
        const [kind, key, info, upload, conditionOrMultipart, number] = command;
        const blobs = [...(upload ? this.#takeUpload(upload.id) : []), ...(blob ? [blob] : [])];
        const outcome =
          blobs.length !== (upload?.chunks ?? 0) + (blob ? 1 : 0)
            ? 'expired'
            : kind === 'put'
              ? this.#replace(key, objectOf(info, blobs), conditionOrMultipart, drop)
              : this.#addPart(this.multipartOf(key, conditionOrMultipart), number, objectOf(info, blobs), drop);
        if (outcome !== 'done') blobs.forEach(drop);
        return outcome;
      }
      case 'chunk': {
        const [, upload, index] = command;
        if (blob) this.uploads.set(upload, (this.uploads.get(upload) ?? new Map<number, BlobId>()).set(index, blob));
        return 'done';
      }
      case 'delete': {
        const [, key, condition] = command;
        return this.#replace(key, null, condition, drop);
      }
      case 'release': {
        const [, holding] = command;
        [...this.#takeUpload(holding), ...(this.retired.get(holding) ?? [])].forEach(drop);
        this.retired.delete(holding);
        return 'done';
      }
      case 'begin': {
        const [, multipart] = command;
        if (this.multiparts.size >= MAX_MULTIPARTS) return 'too-many';
        this.restore(['multipart', multipart] satisfies Row);
        return 'done';
      }
      case 'complete': {
        const [, key, id, revision, numbers, info, condition] = command;
        const multipart = this.multipartOf(key, id);
        if (multipart?.revision !== revision) return multipart ? 'changed' : 'no-such-upload';
        const blobs = numbers.flatMap((number) => multipart.parts.get(number)?.blobs ?? []);
        const outcome = this.#replace(key, objectOf(info, blobs), condition, drop);
        if (outcome !== 'done') return outcome;
        for (const number of numbers) multipart.parts.delete(number);
        return this.#cancel(multipart, drop);
      }
      case 'cancel': {
        const [, key, id] = command;
        return this.#cancel(this.multipartOf(key, id), drop);
      }
      case 'close':
        this.closed = this.objects.size === 0;
        return this.closed ? 'closed' : 'not-empty';
    }
  }

  multipartOf(key: string, id: string): Multipart | undefined {
    const multipart = this.multiparts.get(id);
    return multipart?.key === key ? multipart : undefined;
  }

  rows(): Iterable<Row> {
    const objects = this.objects.clone();
    const others: Row[] = [
      ...[...this.uploads].map(([id, chunks]): Row => ['upload', id, [...chunks]]),
      ...[...this.retired].flatMap(([id, blobs]) => [...rowsWith(blobs, (last) => ['retired', id, last])]),
      ...[...this.multiparts.values()].flatMap(({ parts, ...info }): Row[] => [
        ['multipart', info],
        ...[...parts].map(([number, part]): Row => ['part', info.id, number, part]),
      ]),
      ...(this.closed ? [['closed'] satisfies Row] : []),
    ];
    return (function* (): Generator<Row> {
      for (const [key, { sizeBytes, etag, modifiedMs, headers, blobs }] of objects.entries())
        yield* rowsWith(blobs, (last) => ['object', key, sizeBytes, etag, modifiedMs, headers, last]);
      yield* others;
    })();
  }

  restore(stored: unknown): void {
    const row = stored as Row;
    const whole = (last: BlobId[]): BlobId[] =>
      this.#restoring.length > 0 ? [...this.#restoring.splice(0), last].flat() : last;
    if (row[0] === 'object') {
      const [, key, sizeBytes, etag, modifiedMs, headers, blobs] = row;
      this.#set(key, objectOf({ sizeBytes, etag, modifiedMs, headers }, whole(blobs)));
    } else if (row[0] === 'upload') {
      const [, id, chunks] = row;
      this.uploads.set(id, new Map(chunks));
    } else if (row[0] === 'retired') {
      const [, id, blobs] = row;
      this.retired.set(id, whole(blobs));
    } else if (row[0] === 'blobs') {
      const [, blobs] = row;
      this.#restoring.push(blobs);
    } else if (row[0] === 'multipart') {
      const [, info] = row;
      this.multiparts.set(info.id, { ...info, parts: new Map() });
    } else if (row[0] === 'part') {
      const [, multipart, number, part] = row;
      this.multiparts.get(multipart)?.parts.set(number, part);
    } else this.closed = true;
  }

  *blobs(): Generator<BlobId> {
    for (const { name, blobs } of this.holdings()) if (name !== null) yield* blobs;
  }

  skipRows(): void {
    this.#restoring = [];
  }

  get rowBytes(): number {
    const uploads = [...this.multiparts.values()];
    return this.#objectRowBytes + sum(uploads.map(({ key, headers, parts }) => weightOf(key, headers, 3 * parts.size)));
  }

  holdingOf(key: string, object: StoredObject): Holding {
    return { name: describeKey(key), key, blobs: object.blobs, isHeld: () => this.objects.get(key) === object };
  }

  holdings(after = ''): Iterable<Holding> {
    const objects = this.objects.clone();
    const unnamed = (blobs: BlobId[], isHeld: () => boolean): Holding => ({ name: null, blobs, isHeld });
    const others = [
      ...[...this.uploads].map(([id, chunks]) => unnamed([...chunks.values()], () => this.uploads.has(id))),
      ...[...this.retired].map(([id, blobs]) => unnamed(blobs, () => this.retired.has(id))),
      ...[...this.multiparts.values()].flatMap(({ id, key, parts }) =>
        [...parts].map(([number, part]) => ({
          name: `an unfinished upload of ${describeKey(key)}`,
          blobs: part.blobs,
          isHeld: () => this.multiparts.get(id)?.parts.get(number) === part,
        })),
      ),
    ];
    const holdingOf = this.holdingOf.bind(this);
    return (function* (): Generator<Holding> {
      for (const [key, object] of objects.entries(after)) if (key !== after) yield holdingOf(key, object);
      yield* others;
    })();
  }

  #replace(key: string, object: StoredObject | null, condition: Condition, drop: Drop): Outcome {
    const before = this.objects.get(key);
    if (condition !== null && condition !== 'absent' && !before) return 'no-such-key';
    if (before && (condition === 'absent' || (Array.isArray(condition) && !condition.includes(before.etag))))
      return 'unmet';
    if (before?.blobs[0] && before.blobs.length > 1) this.retired.set(before.blobs[0], before.blobs);
    else before?.blobs.forEach(drop);
    this.#set(key, object, before);
    return 'done';
  }

  #set(key: string, object: StoredObject | null, before?: StoredObject): void {
    const weigh = (one?: StoredObject | null): number => (one ? weightOf(key, one.headers, one.blobs.length) : 0);
    this.sizeBytes += (object?.sizeBytes ?? 0) - (before?.sizeBytes ?? 0);
    this.#objectRowBytes += weigh(object) - weigh(before);
    if (object) this.objects.set(key, object);
    else this.objects.delete(key);
  }

  #addPart(multipart: Multipart | undefined, number: number, part: StoredObject, drop: Drop): Outcome {
    if (!multipart) return 'no-such-upload';
    multipart.parts.get(number)?.blobs.forEach(drop);
    multipart.parts.set(number, part);
    multipart.revision += 1;
    return 'done';
  }

  #cancel(multipart: Multipart | undefined, drop: Drop): Outcome {
    if (!multipart) return 'no-such-upload';
    for (const { blobs } of multipart.parts.values()) blobs.forEach(drop);
    this.multiparts.delete(multipart.id);
    return 'done';
  }

  #takeUpload(id: string): BlobId[] {
    const chunks = [...(this.uploads.get(id) ?? [])];
    this.uploads.delete(id);
    return chunks.sort(([left], [right]) => left - right).map(([, blob]) => blob);
  }
}
