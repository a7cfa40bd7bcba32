import { type BlobId, END } from '../../disk/blob-id.js';
import type { Actor, BlobFacts } from '../../disk/requests.js';
import { firstWhere } from '../../runtime/tasks.js';
import type { Channels } from './channels.js';
import { MAX_LOST } from './losses.js';

const ID_BYTES = 20;
const [STORED, KEPT, NEEDED] = [1, 2, 4];

interface Page {
  last: BlobId;
  ids: Buffer;
  flags: Uint8Array;
}

const idAt = ({ ids }: Page, index: number): BlobId =>
  ids.toString('hex', index * ID_BYTES, (index + 1) * ID_BYTES) as BlobId;

/** What the piles in sync list of a tablet's data channels, and which of that a salvage needs. A blob takes 21 bytes. */
export class Listed {
  /** For each thing that is needed and cannot be read, one of its blobs. */
  readonly missing: BlobId[] = [];
  readonly #pages: Page[] = [];

  static async read(channels: Channels, actor: Actor): Promise<Listed> {
    const listed = new Listed();
    for (const index of channels.dataIndexes) {
      for await (const items of channels.pages(index, '', actor, { anywhere: true })) {
        const last = items.at(-1)?.id;
        if (!last) continue;
        listed.#pages.push({
          last,
          ids: Buffer.from(items.map(({ id }) => id).join(''), 'hex'),
          flags: Uint8Array.from(items, ({ stored, keep }) => (stored ? STORED : 0) | (keep ? KEPT : 0)),
        });
      }
    }
    return listed;
  }

  has(id: BlobId): boolean {
    return this.#find(id) !== null;
  }

  isNeeded(id: BlobId): boolean {
    const [page, index = 0] = this.#find(id) ?? [];
    return ((page?.flags[index] ?? 0) & NEEDED) !== 0;
  }

  /** Whether a blob has its Keep, and is not needed so far. */
  isStray(id: BlobId): boolean {
    const [page, index = 0] = this.#find(id) ?? [];
    return ((page?.flags[index] ?? 0) & (KEPT | NEEDED)) === KEPT;
  }

  /** Keeps the blobs of one thing. Returns whether all are stored. */
  need(ids: BlobId[]): boolean {
    let lacking: BlobId | undefined;
    for (const id of ids) {
      const [page, index = 0] = this.#find(id) ?? [];
      const flags = page?.flags[index] ?? 0;
      if (page) page.flags[index] = flags | NEEDED;
      if (!(flags & STORED)) lacking ??= id;
    }
    if (lacking && this.missing.length < MAX_LOST) this.missing.push(lacking);
    return !lacking;
  }

  *all(): Generator<BlobFacts & { needed: boolean }> {
    for (const page of this.#pages)
      for (const [index, flags] of page.flags.entries())
        yield { id: idAt(page, index), stored: !!(flags & STORED), keep: !!(flags & KEPT), needed: !!(flags & NEEDED) };
  }

  *idsWhere(test: (facts: BlobFacts & { needed: boolean }) => boolean): Generator<BlobId> {
    for (const facts of this.all()) if (test(facts)) yield facts.id;
  }

  #find(id: BlobId): [Page, number] | null {
    const pages = this.#pages;
    const page = pages[firstWhere(pages.length, (index) => (pages[index]?.last ?? END) >= id)];
    if (!page) return null;
    const index = firstWhere(page.flags.length, (at) => idAt(page, at) >= id);
    return idAt(page, index) === id ? [page, index] : null;
  }
}
