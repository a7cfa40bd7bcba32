import { firstWhere, sum } from '../../runtime/tasks.js';
import type { Place, Table } from './table.js';

/** So many runs are merged at least, which keeps the rewriting of an entry to about half of log2 of the index's size. */
const LEAST_MERGED = 4;

/** Tables in the order of their keys. Runs and their lists are replaced and never changed, so a reader may keep them. */
export interface Run extends Place {
  /** Its entries below this key are void, as a merge has passed them. */
  from: string;
  tables: Table[];
  weight: number;
}

export const withTables = (run: Omit<Run, 'tables' | 'weight'>, tables: Table[]): Run => ({
  ...run,
  tables,
  weight: sum(tables.map(({ weight }) => weight)),
});

export const newestFirst = (left: Place, right: Place): number => right.age - left.age || right.run - left.run;

/** The index of the first table that reaches the key. */
export const tableFor = ({ tables }: Run, key: string): number =>
  firstWhere(tables.length, (index) => (tables[index]?.last ?? key) >= key);

/** The tables of a step's inputs that it leaves nothing of. */
export const usedUp = (runs: Run[], { inputs, next }: Place): Table[] =>
  runs.flatMap((run) =>
    inputs.includes(run.run) ? run.tables.slice(0, next === null ? undefined : tableFor(run, next)) : [],
  );

/** After one step of writing a run. At each key, either the run counts or its inputs do. */
export function afterStep(runs: Run[], place: Place, table: Table | null): Run[] {
  const { inputs, next } = place;
  const tables = [...(runs.find(({ run }) => run === place.run)?.tables ?? []), ...(table ? [table] : [])];
  const others = runs.flatMap((run) => {
    if (!inputs.includes(run.run)) return run.run === place.run ? [] : run;
    return next === null ? [] : withTables({ ...run, from: next }, run.tables.slice(tableFor(run, next)));
  });
  const own = withTables({ ...place, from: '', inputs: next === null ? [] : inputs }, tables);
  return [...others, ...(next === null && tables.length === 0 ? [] : [own])].sort(newestFirst);
}

/** The neighbours that are worth merging next, out of those that are free. Empty if there are none. */
export function worthMerging(runs: Run[], isFree: (run: Run) => boolean): Run[] {
  for (const [index, newest] of runs.entries()) {
    if (!isFree(newest)) continue;
    if (newest.tables.some(({ mended }) => mended)) return [newest];
    const group = [newest];
    for (const older of runs.slice(index + 1)) {
      // Runs of about one size must not miss each other by a few bytes.
      if (!isFree(older) || older.weight > 1.25 * sum(group.map(({ weight }) => weight))) break;
      group.push(older);
    }
    if (group.length >= LEAST_MERGED) return group;
  }
  return [];
}
