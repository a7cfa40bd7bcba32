import { END } from './blob-id.js';
import type { Engine } from './engine/engine.js';
import { MAX_IDS, type Note, type Notes } from './requests.js';

/** A key is this, the share's name, and the lagging node. */
const MARK = 'm';
/** Over all groups and nodes: some tens of MiB. A page that would pass it is given up, and its share is compared. */
const MAX_NOTED_IDS = 250_000;

interface Page {
  share: string;
  node: string;
  /** How many notes were ever made. */
  count: number;
  /** The count at which notes were last lost. */
  lostAt: number | null;
  notes: { count: number; note: Note }[];
}

const weightOf = ({ ids, collect }: Note): number =>
  4 + (ids?.length ?? 0) + (collect ? collect.keep.length + collect.doNotKeep.length : 0);

/**
 * What the lagging disks of this disk's groups have missed. The mark is durable and the notes are not. Neither is
 * needed for safety, which rests on quorums and numbered collects. They only say what to catch up on.
 */
export class LagNotes {
  readonly #pages = new Map<string, Page>();
  #weight = 0;
  #count = 0;

  constructor(
    private readonly engine: Engine,
    /** Differs from one start of the node to the next. */
    private readonly run: string,
  ) {
    for (const [key, { value }] of engine.scan(MARK, MARK + END, Infinity)) {
      this.#pages.set(key, { ...(value as Pick<Page, 'share' | 'node'>), count: 0, lostAt: 0, notes: [] });
    }
  }

  get marked(): string[] {
    return [...new Set([...this.#pages.values()].map(({ node }) => node))].sort();
  }

  note(share: string, missed: string[], note: Note): void {
    for (const node of missed) {
      const key = MARK + share + node;
      let page = this.#pages.get(key);
      if (!page) {
        this.#pages.set(key, (page = { share, node, count: 0, lostAt: null, notes: [] }));
        this.engine.set(key, { share, node });
      }
      page.count = ++this.#count;
      page.notes.push({ count: page.count, note });
      this.#weight += weightOf(note);
      if (this.#weight <= MAX_NOTED_IDS) continue;
      this.#drop(page, page.count);
      page.lostAt = page.count;
    }
  }

  read(share: string, node: string): Notes | null {
    const page = this.#pages.get(MARK + share + node);
    if (!page) return null;
    if (page.lostAt !== null) return { version: [this.run, page.count], lost: true, notes: [] };
    let weight = 0;
    const taken = page.notes.filter(({ note }) => (weight += weightOf(note)) - weightOf(note) < MAX_IDS);
    return {
      version: [this.run, taken.at(-1)?.count ?? page.count],
      lost: false,
      notes: taken.map(({ note }) => note),
    };
  }

  clear(share: string, node: string, [run, count]: Notes['version']): void {
    const page = this.#pages.get(MARK + share + node);
    if (!page || run !== this.run) return;
    this.#drop(page, count);
    if (page.lostAt !== null && page.lostAt <= count) page.lostAt = null;
    if (page.lostAt === null && page.notes.length === 0) this.#remove(page);
  }

  /** Forgets the marks that a new layout has made pointless. */
  retain(wanted: (share: string, node: string) => boolean): void {
    for (const page of this.#pages.values()) if (!wanted(page.share, page.node)) this.#remove(page);
  }

  #remove(page: Page): void {
    const key = MARK + page.share + page.node;
    this.#drop(page, Infinity);
    this.#pages.delete(key);
    this.engine.remove(key);
  }

  #drop(page: Page, through: number): void {
    const kept = page.notes.findIndex(({ count }) => count > through);
    for (const { note } of page.notes.splice(0, kept < 0 ? page.notes.length : kept)) this.#weight -= weightOf(note);
  }
}
