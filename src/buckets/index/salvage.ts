import type { BlobId } from '../../disk/blob-id.js';
import { pipelined } from '../../runtime/tasks.js';
import type { Listed } from '../../tablets/log/listed.js';
import { describeIndexRange } from '../entries.js';
import { Page } from './page.js';
import { newestFirst, type Run, withTables } from './runs.js';
import { type IndexState, Recent } from './state.js';
import {
  encodeDirectory,
  isDirectory,
  isLeaf,
  type Leaf,
  leafOf,
  leavesIn,
  type Place,
  placeIn,
  stepOf,
  type Table,
  tableOf,
} from './table.js';
import { PAST } from './view.js';

const TABLES_AT_ONCE = 4;

type Read = (ids: BlobId[]) => Promise<Map<BlobId, Buffer>>;

interface Known {
  place: Place;
  table: Table;
}

/** A table as the disks have it, and the ranges that it has lost. */
interface Checked {
  place: Place | null;
  table: Table | null;
  pages: BlobId[];
  lost: [first: string, last: string][];
}

async function check(id: BlobId, known: Known | undefined, leafIds: BlobId[], read: Read): Promise<Checked> {
  const bytes = known?.table.mended ?? (await read([id])).get(id);
  const directory = bytes && new Page(bytes);
  const named = directory && leavesIn(directory, id);
  const found = await read(named?.map((leaf) => leaf.id) ?? leafIds);
  const keysIn = (page: Page): string[] => Array.from({ length: page.count }, (_, index) => page.key(index));
  const leaves: Leaf[] =
    named?.filter((leaf) => found.has(leaf.id)) ??
    leafIds.flatMap((leaf) => [found.get(leaf) ?? []].flat().map((page) => leafOf(leaf, keysIn(new Page(page)))));
  const place = directory ? placeIn(directory) : (known?.place ?? null);
  const isWhole = !!place && leaves.length > 0 && leaves.length === (named ?? leafIds).length;
  const lost =
    named?.filter((leaf) => !found.has(leaf.id)) ?? (isWhole ? [] : [known?.table ?? { first: '', last: PAST }]);
  const mended =
    known?.table.mended ?? (place && (!directory || !isWhole) ? encodeDirectory(place, leaves) : undefined);
  const table = place && leaves.length > 0 ? tableOf(id, leaves) : null;
  if (table && place && mended) table.mended = isWhole ? mended : encodeDirectory(place, leaves);
  const pages = [...(mended ? [] : [id]), ...leaves.map((leaf) => leaf.id)];
  return { place, table, pages, lost: lost.map(({ first, last }) => [first, last]) };
}

/**
 * Makes an index's runs fit the tables that the disks hold, and marks their pages as needed. Each directory says where
 * its table belongs, so the steps of lost log entries are found again. A table with lost pages gets a directory of the
 * others. Returns the names of what is lost, beneath which older entries now show through.
 */
export async function salvageIndex(state: IndexState, listed: Listed, read: Read): Promise<string[]> {
  const known = new Map(
    state.runs.flatMap(({ run, age, inputs, next, tables }) =>
      tables.map((table) => [table.id, { place: { run, age, inputs, next }, table }]),
    ),
  );
  const strangers = [...listed.idsWhere(({ id, keep }) => keep && isDirectory(id) && !known.has(id))];
  const leafIds = new Map([...known.keys(), ...strangers].map((id) => [stepOf(id), [] as BlobId[]]));
  for (const id of listed.idsWhere((facts) => isLeaf(facts.id))) leafIds.get(stepOf(id))?.push(id);
  // A table that a lost step has dropped is not listed, and its entries are in that step's own.
  const ids = [...known]
    .filter(([id, { table }]) => strangers.length === 0 || listed.has(id) || table.mended)
    .map(([id]) => id);

  const froms = new Map(state.runs.map(({ run, from }) => [run, from]));
  const all: Checked[] = [];
  const checkOne = (id: BlobId): Promise<Checked> => check(id, known.get(id), leafIds.get(stepOf(id)) ?? [], read);
  for await (const checked of pipelined([...ids, ...strangers], TABLES_AT_ONCE, checkOne)) {
    const { inputs = [], next } = checked.place ?? {};
    for (const input of inputs) froms.set(input, [froms.get(input) ?? '', next ?? PAST].sort()[1] ?? PAST);
    all.push(checked);
  }

  const [runs, lost] = [new Map<number, Run>(), [] as string[]];
  for (const { place, table, pages, lost: ranges } of all) {
    const from = froms.get(place?.run ?? 0) ?? '';
    for (const [first, last] of ranges) if (last >= from) lost.push(describeIndexRange(first, last));
    if (!place || !table || table.last < from) continue;
    const run = runs.get(place.run) ?? withTables({ run: place.run, age: place.age, inputs: [], next: null, from }, []);
    runs.set(place.run, run);
    run.tables.push(table);
    listed.need(pages);
  }
  state.runs = [...runs.values()]
    .map((run) =>
      withTables(
        run,
        run.tables.sort((left, right) => (left.first < right.first ? -1 : 1)),
      ),
    )
    .sort(newestFirst);
  state.serial = Math.max(state.serial, ...runs.keys(), ...froms.keys());

  const entries = state.frozen?.entries ?? new Recent();
  for (const [key, value] of state.recent.tree.entries()) entries.set(key, value);
  [state.frozen, state.recent] = [null, entries];
  return lost;
}
