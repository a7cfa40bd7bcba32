import type { Clock } from '../../runtime/clock.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { allFinished, sum } from '../../runtime/tasks.js';
import { hashOf, mayHave } from './filter.js';
import { DELETED, Page } from './page.js';
import type { Pages } from './pages.js';
import { type Run, tableFor } from './runs.js';
import { type Reading, RunSource, type Source, TreeSource } from './sources.js';
import type { IndexState, Tree } from './state.js';
import { filterIn, leafIn } from './table.js';

/** A scan lets other work in after so many entries. */
const SLICE_ENTRIES = 2048;
const MAX_ATTEMPTS = 16;
/** Above every key. */
export const PAST = '\u0100';

/** The entries of some layers, in order. The first layer that has a key gives its value. */
export class Cursor {
  key = '';
  /** It may be `DELETED`. */
  value = '';
  /** How many entries it has given. */
  steps = 0;

  constructor(
    private readonly clock: Clock,
    private readonly sources: Source[],
    from: string,
    private readonly before: string,
  ) {
    for (const source of sources) source.seek(from);
  }

  get readBytes(): number {
    return sum(this.sources.map((source) => (source instanceof RunSource ? source.readBytes : 0)));
  }

  /** Makes `next` pass over the keys below this one. */
  seek(key: string): void {
    for (const source of this.sources) if (source.key !== null && source.key < key) source.seek(key);
  }

  /** False at the end. */
  async next(): Promise<boolean> {
    if (++this.steps % SLICE_ENTRIES === 0) await new Promise<void>((resolve) => this.clock.defer(resolve));
    for (;;) {
      let [least, value, isLoaded] = [this.before, null as string | null, true];
      for (const source of this.sources) {
        if (source.key === null || source.key > least) continue;
        if (source.key !== least) [least, value, isLoaded] = [source.key, source.value, true];
        isLoaded &&= source.value !== null;
      }
      if (least === this.before) return false;
      if (isLoaded && value !== null) {
        [this.key, this.value] = [least, value];
        for (const source of this.sources) if (source.key === least) source.next();
        return true;
      }
      await allFinished(this.sources.flatMap((one) => (one.key === least && one.value === null && one.load?.()) || []));
    }
  }

  /** Like `next`, but passes over what is deleted. */
  async nextLive(): Promise<boolean> {
    while (await this.next()) if (this.value !== DELETED) return true;
    return false;
  }
}

/** Some layers of an index, newest first. */
export class View {
  constructor(
    private readonly clock: Clock,
    private readonly pages: Pages,
    private readonly trees: Tree[],
    private readonly runs: Run[],
  ) {}

  /** It looks at the trees before it first waits. */
  async get(key: string): Promise<string | undefined> {
    for (const tree of this.trees) {
      const value = tree.get(key);
      if (value !== undefined) return value === DELETED ? undefined : value;
    }
    const hash = hashOf(key);
    for (const run of this.runs) {
      const table = run.tables[tableFor(run, key)];
      if (!table || key < table.first || key < run.from) continue;
      const asked = this.pages.directory(table);
      const directory = asked instanceof Page ? asked : await asked;
      const index = directory.find(key);
      if (!mayHave(filterIn(directory.value(index)), hash)) continue;
      const leaf = leafIn(directory, table.id, index);
      if (key < leaf.first) continue;
      const page = await this.pages.page(table, leaf);
      const at = page.find(key);
      if (page.key(at) === key) return page.value(at) === DELETED ? undefined : page.value(at);
    }
    return undefined;
  }

  scan(from: string, before: string, reading: Reading = {}): Cursor {
    const sources = [
      ...this.trees.map((tree) => new TreeSource(tree)),
      ...this.runs.map((run) => new RunSource(run, this.pages, reading)),
    ];
    return new Cursor(this.clock, sources, from, before);
  }
}

/** Reads a tablet's index. `above` are changes that are not yet logged. */
export class Index {
  constructor(
    private readonly clock: Clock,
    readonly state: IndexState,
    readonly pages: Pages,
  ) {}

  /** The value as of this call, or later. */
  get(key: string, above?: Tree): Promise<string | undefined> {
    return this.#retrying(() => this.viewOf(this.#trees(above), this.state.runs).get(key));
  }

  /** Runs `read` on the index as of one instant, and again if a merge takes away pages that it needs. */
  read<T>(read: (view: View) => Promise<T>, above?: Tree): Promise<T> {
    const trees = (): Tree[] => this.#trees(above).map((tree) => tree.clone());
    return this.#retrying(() => read(this.viewOf(trees(), this.state.runs)));
  }

  viewOf(trees: Tree[], runs: Run[]): View {
    return new View(this.clock, this.pages, trees, runs);
  }

  #trees(above: Tree | undefined): Tree[] {
    const { recent, frozen } = this.state;
    const trees = above ? [above, recent.tree] : [recent.tree];
    if (frozen) trees.push(frozen.entries.tree);
    return trees;
  }

  async #retrying<T>(attempt: () => Promise<T>): Promise<T> {
    for (let count = 0; count < MAX_ATTEMPTS; count++) {
      try {
        return await attempt();
      } catch (error) {
        if (!isFault(error, 'RACE')) throw error;
      }
    }
    throw new Fault('TIMEOUT', 'the index changes faster than it can be read');
  }
}
