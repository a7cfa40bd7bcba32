import { expect, test } from 'vitest';
import { assess } from '../../../src/distconf/assess.js';
import { firstConfig, nextConfig } from '../../../src/distconf/draft.js';
import { areDiverged, supersedes } from '../../../src/distconf/lineage.js';
import { catchUp, commit, EMPTY_RECORD, prepare, provesAborted } from '../../../src/distconf/record.js';
import { systemRandom } from '../../../src/runtime/random.js';
import { specOf } from '../../support/memory.js';

const author = { time: '', actor: '', reason: '' };
const root = firstConfig(specOf('a', 'b', 'c'), author, systemRandom);
const stores = new Map(root.nodes.map(({ name }) => [name, { storeId: name, empty: true }]));
const holding = (committed, ...proposals) => ({ committed, proposals });

function propose(parent, operation, records = { a: holding(parent), b: holding(parent), c: holding(parent) }) {
  const survey = { records: new Map(Object.entries(records)), silent: new Map() };
  return nextConfig(assess(survey, parent, stores, operation), stores, author, systemRandom);
}

const dropC = propose(root, { kind: 'takedown', pile: 'c' });
const rival = propose(root, { kind: 'switchover', newPrimary: 'b' });

test('a quorum refuses a proposal that ignores an open one, and commits only what is open', () => {
  const record = holding(root, dropC);
  expect(prepare(record, rival, root)).toBe(record);
  expect(commit(record, rival)).toBe(record);
  expect(commit(record, dropC)).toEqual(holding(dropC));
});

test('a failover absorbs a proposal in doubt, and stays open when that turns out committed', () => {
  const failover = propose(root, { kind: 'failover', piles: ['a'] }, { b: holding(root, dropC), c: holding(root) });
  expect(failover.piles.map(({ state }) => state)).toEqual(['DISCONNECTED', 'PRIMARY', 'DISCONNECTED']);
  expect(supersedes(failover, dropC)).toBe(true);
  expect(failover.generation).toBeGreaterThan(dropC.generation);
  expect(failover.groups[0].ppGeneration).toBeGreaterThan(dropC.groups[0].ppGeneration);
  expect(catchUp(prepare(holding(root, dropC), failover, root), dropC)).toEqual(holding(dropC, failover));
});

test('only a decider that knows the parent proves an abort', () => {
  const records = [EMPTY_RECORD, holding(root, dropC), holding(dropC), holding(root), holding(rival)];
  expect(records.map((record) => provesAborted(record, dropC))).toEqual([false, false, false, true, true]);
});

test('one generation with two ids, and another epoch whatever its lineage, are a split brain', () => {
  const forced = propose(dropC, { kind: 'recover', pile: 'c' });
  expect([areDiverged(dropC, rival), areDiverged(forced, dropC), areDiverged(root, dropC)]).toEqual([
    true,
    true,
    false,
  ]);
  expect(catchUp(holding(dropC), forced).committed).toBe(dropC);
});
