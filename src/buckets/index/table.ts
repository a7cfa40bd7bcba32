import { blobCookie, type BlobId, blobSize, hex } from '../../disk/blob-id.js';
import { required } from '../../runtime/errors.js';
import { sum } from '../../runtime/tasks.js';
import { filterOf } from './filter.js';
import { encodePage, type Page, type Pair, weightOf } from './page.js';

/** No payload has such a cookie, so a listing of blobs shows the tables. A table's pages differ only in their ids' ends. */
const [FIRST_LEAF_COOKIE, DIRECTORY_COOKIE] = [0x8000, 0xffff];
const [STEP_DIGITS, END_DIGITS, LENGTH_DIGITS] = [30, 10, 4];

/** Entries from `first` to `last`, in leaves, and a directory of those. It never changes. */
export interface Table {
  /** Of its directory. */
  id: BlobId;
  first: string;
  last: string;
  weight: number;
  /** What a salvage has put in the directory's place, as some pages were lost. */
  mended?: Buffer;
}

/** Where a table belongs. Its directory says this too, for a salvage that lacks the log's word. */
export interface Place {
  run: number;
  /** Of the run's newest entries. A run of a higher age hides one of a lower. */
  age: number;
  /** The runs that are merged into this one. */
  inputs: number[];
  /** The key at which the run goes on. Null once it is whole. */
  next: string | null;
}

/** A page, and the keys that it is about. */
export type Extent = Pick<Table, 'id' | 'first' | 'last'>;

export interface Leaf extends Extent {
  filter: string;
}

export const isDirectory = (id: BlobId): boolean => blobCookie(id) === DIRECTORY_COOKIE;
export const isLeaf = (id: BlobId): boolean => blobCookie(id) >= FIRST_LEAF_COOKIE && !isDirectory(id);
/** The same for all pages of a table. */
export const stepOf = (id: BlobId): string => id.slice(0, STEP_DIGITS);

/** A directory has its place under the empty key, and each leaf under its last key. */
export function leafIn(directory: Page, table: BlobId, index: number): Leaf {
  const value = directory.value(index);
  const filter = filterIn(value);
  const id = (stepOf(table) + value.slice(0, END_DIGITS)) as BlobId;
  return { id, first: value.slice(END_DIGITS + LENGTH_DIGITS, -filter.length), last: directory.key(index), filter };
}

/** Takes a leaf's value in its directory. Most lookups end here, so it decodes no more than it must. */
export function filterIn(value: string): string {
  const start = END_DIGITS + LENGTH_DIGITS;
  return value.slice(start + parseInt(value.slice(END_DIGITS, start), 16));
}

export const leavesIn = (directory: Page, table: BlobId): Leaf[] =>
  Array.from({ length: directory.count - 1 }, (_, index) => leafIn(directory, table, index + 1));

export const placeIn = (directory: Page): Place => JSON.parse(directory.value(0)) as Place;

/** All of a table's blobs. */
export const pagesOf = (table: Table, directory: Page): Extent[] => [
  ...(table.mended ? [] : [table]),
  ...leavesIn(directory, table.id),
];

export function leafOf(id: BlobId, keys: string[]): Leaf {
  return { id, first: required(keys[0], 'key'), last: required(keys.at(-1), 'key'), filter: filterOf(keys) };
}

export function encodeDirectory(place: Place, leaves: Leaf[]): Buffer {
  const pairOf = ({ id, first, last, filter }: Leaf): Pair => [
    last,
    id.slice(-END_DIGITS) + hex(first.length, LENGTH_DIGITS) + first + filter,
  ];
  return encodePage([['', JSON.stringify(place)], ...leaves.map(pairOf)]);
}

export function tableOf(id: BlobId, leaves: Extent[]): Table {
  const [first, last] = [required(leaves[0], 'leaf').first, required(leaves.at(-1), 'leaf').last];
  return { id, first, last, weight: sum(leaves.map((leaf) => blobSize(leaf.id))) };
}

/** Takes entries in order. */
export class TableBuilder {
  weight = 0;
  /** Their ids have only their ends so far. */
  readonly leaves: Leaf[] = [];
  readonly #blobs: [cookie: number, bytes: Buffer][] = [];
  #pairs: Pair[] = [];
  #leafEnd = 0;

  constructor(private readonly leafBytes: number) {}

  add(key: string, value: string): void {
    if (this.#pairs.push([key, value]) === 1) this.#leafEnd = this.weight + this.leafBytes;
    this.weight += weightOf(key, value);
    if (this.weight >= this.#leafEnd) this.#endLeaf();
  }

  /** The leaves and then the directory, or nothing for an empty table. */
  finish(place: Place): [cookie: number, bytes: Buffer][] {
    if (this.#pairs.length > 0) this.#endLeaf();
    return this.weight > 0 ? [...this.#blobs, [DIRECTORY_COOKIE, encodeDirectory(place, this.leaves)]] : [];
  }

  #endLeaf(): void {
    const [cookie, bytes] = [FIRST_LEAF_COOKIE + this.#blobs.length, encodePage(this.#pairs)];
    const id = ('0'.repeat(STEP_DIGITS) + hex(cookie, 4) + hex(bytes.length, 6)) as BlobId;
    this.#blobs.push([cookie, bytes]);
    this.leaves.push(
      leafOf(
        id,
        this.#pairs.map(([key]) => key),
      ),
    );
    this.#pairs = [];
  }
}
