import sortedBtree from 'sorted-btree';
import { sum } from '../../runtime/tasks.js';
import { DELETED, weightOf } from './page.js';
import { afterStep, type Run, withTables } from './runs.js';
import type { Place, Table } from './table.js';

/** About what a table weighs in a checkpoint. */
const TABLE_ROW_BYTES = 256;

export type Tree<Value = string> = sortedBtree.default<string, Value>;
export const newTree = <Value = string>(): Tree<Value> =>
  new sortedBtree.default<string, Value>(undefined, sortedBtree.simpleComparator);

export type IndexRow =
  | ['serial', serial: number, frozenAt: number | null]
  | ['run', Omit<Run, 'tables' | 'weight'>]
  | ['table', run: number, Table]
  | ['frozen' | 'recent', key: string, value: string];

/** Entries in memory. */
export class Recent {
  readonly tree = newTree();
  weight = 0;

  /** Undefined removes the entry. */
  set(key: string, value: string | undefined): void {
    // Most keys are new, which the tree can say in the same search that adds them.
    const isNew = value !== undefined && this.tree.set(key, value, false);
    const before = isNew ? undefined : this.tree.get(key);
    this.weight +=
      (value === undefined ? 0 : weightOf(key, value)) - (before === undefined ? 0 : weightOf(key, before));
    if (value === undefined) this.tree.delete(key);
    else if (!isNew) this.tree.set(key, value);
  }

  removeBelow(end: string): void {
    this.tree.editRange('', end, false, (key, value) => {
      this.weight -= weightOf(key, value);
      return { delete: true };
    });
  }
}

/**
 * What a tablet's log says of its index: a log-structured merge tree. Changes go to `recent`. That is frozen now and
 * then, and written as the newest run, and runs are merged. Both go on in logged steps of one table, so they need little
 * room, and survive a restart. The first layer that has a key gives its value.
 */
export class IndexState {
  recent = new Recent();
  /** What is left of it. Its run has `at` for a number and an age. */
  frozen: { entries: Recent; at: number } | null = null;
  /** Newest first. */
  runs: Run[] = [];
  /** The last number that a run was given. */
  serial = 0;

  /** Of all layers, with what is hidden in them. */
  get weight(): number {
    return this.memoryWeight + sum(this.runs.map(({ weight }) => weight));
  }

  get memoryWeight(): number {
    return this.recent.weight + (this.frozen?.entries.weight ?? 0);
  }

  get rowBytes(): number {
    return this.memoryWeight + TABLE_ROW_BYTES * sum(this.runs.map(({ tables }) => tables.length));
  }

  write(key: string, value: string): void {
    const hidesNothing = value === DELETED && !this.frozen && this.runs.length === 0;
    this.recent.set(key, hidesNothing ? undefined : value);
  }

  freeze(at: number): void {
    [this.frozen, this.recent, this.serial] = [{ entries: this.recent, at }, new Recent(), at];
  }

  step(place: Place, table: Table | null): void {
    this.runs = afterStep(this.runs, place, table);
    this.serial = Math.max(this.serial, place.run);
    if (this.frozen?.at !== place.run) return;
    if (place.next === null) this.frozen = null;
    else this.frozen.entries.removeBelow(place.next);
  }

  /** The state as of this call, however much later it is read. */
  rows(): Iterable<IndexRow> {
    const { serial, frozen, runs } = this;
    const trees = { frozen: frozen?.entries.tree.clone(), recent: this.recent.tree.clone() };
    return (function* (): Generator<IndexRow> {
      yield ['serial', serial, frozen?.at ?? null];
      for (const { run, age, inputs, next, from, tables } of runs) {
        yield ['run', { run, age, inputs, next, from }];
        for (const table of tables) yield ['table', run, table];
      }
      for (const layer of ['frozen', 'recent'] as const)
        for (const [key, value] of trees[layer]?.entries() ?? []) yield [layer, key, value];
    })();
  }

  /** In a salvage any rows may be missing. */
  restore(row: IndexRow): void {
    if (row[0] === 'serial') {
      const [, serial, at] = row;
      [this.serial, this.frozen] = [serial, at === null ? null : { entries: new Recent(), at }];
    } else if (row[0] === 'run') this.runs.push(withTables(row[1], []));
    else if (row[0] === 'table') {
      const [[, number, table], run] = [row, this.runs.at(-1)];
      if (run?.run !== number) return;
      // A decoded buffer would keep its whole part in memory.
      run.tables.push(table.mended ? { ...table, mended: Buffer.from(table.mended) } : table);
      run.weight += table.weight;
    } else {
      const [layer, key, value] = row;
      (layer === 'frozen' ? (this.frozen?.entries ?? this.recent) : this.recent).set(key, value);
    }
  }
}
