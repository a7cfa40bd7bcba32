import { type File, readAround } from '../../runtime/files.js';
import { KiB, MiB } from '../../runtime/units.js';

// LMDB trusts its pages, and a bad one can crash the process. So its file is first read here, with every offset
// checked. The layout is that of data version 2 on a little-endian 64-bit machine, as in LMDB's mdb.c.

const PAGE = { number: 0, txn: 8, flags: 18, lower: 20, upper: 22, pages: 20, bytes: 24 };
const META = { magic: 24, version: 28, pageBytes: 48, free: 48, main: 96, lastPage: 144, txn: 152, bytes: 168 };
const TREE = { flags: 4, depth: 6, entries: 32, root: 40 };
const NODE = { flags: 4, keyBytes: 6, bytes: 8, overflowBytes: 24 };
const [BRANCH, LEAF, OVERFLOW, META_PAGE] = [1, 2, 4, 8];
const [MAGIC, VERSION, FREE_TREE_FLAGS, BIG_NODE] = [0xbeefc0de, 2, 0x4008, 1];
const PAGE_SIZES = [4, 8, 16, 32, 64].map((size) => size * KiB);
const MAX_DEPTH = 32;
/** LMDB does not write pages that it frees at once, so the file may end this far before its last page. */
const MAX_UNWRITTEN_PAGES = 65_536;

/** Returns whether the entry passes its own checksum. */
type Take = (key: Buffer, value: Buffer) => boolean;

interface Tree {
  take: Take;
  compare: (left: Buffer, right: Buffer) => number;
  /** The last key or separator met. Both must rise through the walk. */
  last: Buffer | null;
  entries: number;
  afterLeaf: () => Promise<void> | void;
}

const wordAt = (bytes: Buffer, at: number): number => bytes.readUInt32LE(at) + bytes.readInt32LE(at + 4) * 2 ** 32;
const byNumber = (left: Buffer, right: Buffer): number =>
  left.length === 8 && right.length === 8 ? wordAt(left, 0) - wordAt(right, 0) : 1;

/** One walk over an LMDB file. It gives every entry that it can reach, also from a page that is flawed. */
export class LmdbPages {
  /** Whether LMDB may be given the file. */
  sound = true;
  #pageBytes = 4 * KiB;
  #txn = 0;
  #used = new Uint8Array();
  #meta: Buffer | null = null;

  private constructor(
    private readonly file: File,
    private readonly sizeBytes: number,
  ) {}

  /** The walk is of the newest commit as of now. Later ones must leave its pages alone. */
  static async open(file: File, sizeBytes: number): Promise<LmdbPages> {
    const pages = new LmdbPages(file, sizeBytes);
    pages.#meta = await pages.#newestMeta();
    return pages;
  }

  async walk(take: Take, afterLeaf: Tree['afterLeaf']): Promise<void> {
    const meta = this.#meta;
    if (!meta) return;
    // One sequential pass fills the page cache, which spares a spinning disk a seek for each page.
    for (let at = 0; at < this.sizeBytes; at += 4 * MiB) await readAround(this.file, at, 4 * MiB);
    const filePages = Math.floor(this.sizeBytes / this.#pageBytes);
    const pages = wordAt(meta, META.lastPage) + 1;
    const plausible = this.#expect(pages >= 2 && pages <= filePages + MAX_UNWRITTEN_PAGES);
    this.#used = new Uint8Array(plausible ? Math.max(pages, filePages) : filePages).fill(1, 0, 2);

    const free: Buffer[] = [];
    await this.#tree(meta.subarray(META.main), 0, { take, compare: (left, right) => left.compare(right), afterLeaf });
    await this.#tree(meta.subarray(META.free), FREE_TREE_FLAGS, {
      take: (_, list) => free.push(list) > 0,
      compare: byNumber,
      afterLeaf() {},
    });
    this.#expect(!this.#used.includes(1, pages));
    for (const list of free) this.#checkFreeList(list, pages);
  }

  #expect(holds: boolean): boolean {
    this.sound &&= holds;
    return holds;
  }

  async #newestMeta(): Promise<Buffer | null> {
    const first = await readAround(this.file, 0, META.bytes);
    if (!this.#expect(first.length === META.bytes)) return null;
    const pageBytes = first.readUInt32LE(META.pageBytes);
    if (PAGE_SIZES.includes(pageBytes)) this.#pageBytes = pageBytes;
    const second = await readAround(this.file, this.#pageBytes, META.bytes);
    if (!this.#expect(this.sizeBytes >= 2 * this.#pageBytes)) return null;
    for (const meta of [first, second]) {
      this.#expect(meta.readUInt16LE(PAGE.flags) === META_PAGE && meta.readUInt32LE(META.magic) === MAGIC);
      this.#expect(meta.readUInt32LE(META.version) === VERSION);
      this.#expect(meta.readUInt32LE(META.pageBytes) === this.#pageBytes);
    }
    // Commits take turns at the two pages, the even ones at the first.
    const [even, odd] = [wordAt(first, META.txn), wordAt(second, META.txn)];
    this.#txn = Math.max(even, odd);
    this.#expect(even % 2 === 0 && Math.min(even, odd) >= 0 && (this.#txn === 0 || Math.abs(even - odd) === 1));
    return odd > even ? second : first;
  }

  async #tree(header: Buffer, flags: number, visitor: Omit<Tree, 'last' | 'entries'>): Promise<void> {
    const tree: Tree = { ...visitor, last: null, entries: 0 };
    const root = wordAt(header, TREE.root);
    const depth = header.readUInt16LE(TREE.depth);
    if (root === -1) this.#expect(depth === 0);
    else await this.#page(tree, await this.#claim(root, 1), depth);
    this.#expect(header.readUInt16LE(TREE.flags) === flags && wordAt(header, TREE.entries) === tree.entries);
  }

  /** Null for pages that are not in the file, or that something else uses. */
  async #claim(number: number, count: number): Promise<Buffer | null> {
    const inFile = number >= 0 && count > 0 && (number + count) * this.#pageBytes <= this.sizeBytes;
    if (!this.#expect(inFile && !this.#used.subarray(number, number + count).includes(1))) return null;
    this.#used.fill(1, number, number + count);
    const page = await readAround(this.file, number * this.#pageBytes, count * this.#pageBytes);
    if (!this.#expect(page.length === count * this.#pageBytes)) return null;
    const txn = wordAt(page, PAGE.txn);
    this.#expect(wordAt(page, PAGE.number) === number && txn >= 0 && txn <= this.#txn);
    return page;
  }

  async #page(tree: Tree, page: Buffer | null, depth: number): Promise<void> {
    if (!page || !this.#expect(depth > -MAX_DEPTH)) return;
    const flags = page.readUInt16LE(PAGE.flags);
    this.#expect(depth >= 1 && flags === (depth === 1 ? LEAF : BRANCH));
    const isLeaf = flags === LEAF || (flags !== BRANCH && depth === 1);
    const nodes = this.#nodesOf(page, isLeaf);
    if (isLeaf) return this.#leaf(tree, page, nodes);
    const children = await Promise.all(nodes.map((at) => this.#claim(page.readUIntLE(at, 6), 1)));
    for (const [index, at] of nodes.entries()) {
      if (index > 0) this.#expectRising(tree, keyOf(page, at), false);
      await this.#page(tree, children[index] ?? null, depth - 1);
    }
  }

  /** Where the nodes that lie within the page begin. Together they must fill its upper part exactly. */
  #nodesOf(page: Buffer, isLeaf: boolean): number[] {
    const [lower, upper] = [PAGE.bytes + page.readUInt16LE(PAGE.lower), PAGE.bytes + page.readUInt16LE(PAGE.upper)];
    const nodes: number[] = [];
    let filledBytes = 0;
    for (let pointer = PAGE.bytes; pointer + 2 <= Math.min(lower, page.length); pointer += 2) {
      const at = PAGE.bytes + page.readUInt16LE(pointer);
      if (!this.#expect(at + NODE.bytes <= page.length)) continue;
      const flags = page.readUInt16LE(at + NODE.flags);
      const valueBytes = !isLeaf ? 0 : flags === BIG_NODE ? NODE.overflowBytes : page.readUInt32LE(at);
      const sizeBytes = NODE.bytes + page.readUInt16LE(at + NODE.keyBytes) + valueBytes;
      this.#expect(at >= upper && at % 2 === 0 && flags <= BIG_NODE);
      if (this.#expect(at + sizeBytes <= page.length)) nodes.push(at);
      filledBytes += sizeBytes + (sizeBytes % 2);
    }
    this.#expect(nodes.length > 0 && lower % 2 === 0 && lower <= upper && upper + filledBytes === page.length);
    return nodes;
  }

  async #leaf(tree: Tree, page: Buffer, nodes: number[]): Promise<void> {
    for (const at of nodes) {
      const key = keyOf(page, at);
      const [start, sizeBytes] = [at + NODE.bytes + key.length, page.readUInt32LE(at)];
      const value =
        page.readUInt16LE(at + NODE.flags) === BIG_NODE
          ? await this.#overflow(page.subarray(start), sizeBytes)
          : page.subarray(start, start + sizeBytes);
      tree.entries += 1;
      if (value && tree.take(key, value)) this.#expectRising(tree, key, true);
    }
    await tree.afterLeaf();
  }

  async #overflow(reference: Buffer, sizeBytes: number): Promise<Buffer | null> {
    const [number, txn, count] = [wordAt(reference, 0), wordAt(reference, 8), wordAt(reference, 16)];
    const pages = await this.#claim(number, count);
    if (!pages) return null;
    this.#expect(pages.readUInt16LE(PAGE.flags) === OVERFLOW && pages.readUInt32LE(PAGE.pages) === count);
    this.#expect(txn >= 0 && txn <= this.#txn && PAGE.bytes + sizeBytes <= pages.length);
    return pages.subarray(PAGE.bytes, PAGE.bytes + sizeBytes);
  }

  /** An entry may equal the separator before it. */
  #expectRising(tree: Tree, key: Buffer, isEntry: boolean): void {
    if (tree.last) this.#expect(tree.compare(tree.last, key) < (isEntry ? 1 : 0));
    tree.last = key;
  }

  /**
   * A list is a count, then page numbers, of which a negated length may go before each. A page in use must not be in
   * one.
   */
  #checkFreeList(list: Buffer, pages: number): void {
    const count = list.length >= 8 ? wordAt(list, 0) : -1;
    if (!this.#expect(count >= 0 && (count + 1) * 8 <= list.length)) return;
    for (let index = 1; index <= count; index++) {
      let [first, length] = [wordAt(list, index * 8), 1];
      if (first === 0) continue;
      if (first < 0 && (index + 2) * 8 <= list.length) [first, length] = [wordAt(list, ++index * 8), -first];
      this.#expect(first >= 2 && first + length <= pages && !this.#used.subarray(first, first + length).includes(1));
    }
  }
}

function keyOf(page: Buffer, at: number): Buffer {
  return page.subarray(at + NODE.bytes, at + NODE.bytes + page.readUInt16LE(at + NODE.keyBytes));
}
