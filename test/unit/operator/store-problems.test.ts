import { expect, test } from 'vitest';
import { firstConfig } from '../../../src/distconf/draft.js';
import { cloneProblem, forkedStoreError, storeProblem } from '../../../src/operator/health/store-problems.js';
import { systemRandom } from '../../../src/runtime/random.js';
import { specOf } from '../../support/memory.js';

const distrusted = (kind: string, more = {}) => ({ storeId: 'new', distrust: { kind, cause: '', ...more } });
const FORKED = distrusted('diverged', { fork: { epoch: '', stores: [] } });

/** A cluster in which the stores are sound, except those that are described. */
function clusterOf(piles: string[], stores: object) {
  const config = firstConfig(specOf(...piles), { time: '', actor: '', reason: '' }, systemRandom);
  const reports = new Map(
    config.nodes.map((node) => {
      const report = { storeId: (node.storeId = node.name), ...structuredClone(stores[node.name]) };
      if (report.distrust) report.distrust.storeId = node.name;
      return [node.name, report];
    }),
  );
  return { config, reports };
}

test.each([
  [['a', 'b'], { a1: distrusted('rolled-back') }, 'Run "pilebridge failover --pile a", and then'],
  [['a', 'b', 'c'], { a1: distrusted('rolled-back') }, '"pilebridge failover --pile a --new-primary b"'],
  [['a', 'b'], { a1: distrusted('rolled-back'), b1: distrusted('damaged') }, '"pilebridge recover --pile a"'],
  [['a:mirror-3', 'b'], { a1: distrusted('diverged') }, 'It is rebuilt by itself'],
  [['a:mirror-3', 'b'], { a1: { storeId: 'other' } }, 'start the node on an empty folder'],
  [['a:mirror-3', 'b'], { a1: FORKED }, 'stop the nodes of the pile, and run "pilebridge wipe --pile a"'],
])('with the piles %j and the stores %j, the hint has %j', (piles, stores, hint) => {
  const { config, reports } = clusterOf(piles, stores);
  expect(storeProblem(config, reports, config.nodes[0]).hint).toContain(hint);
});

test('one store of a fork is a split brain, though its neighbours are a quorum and have not found out yet', () => {
  const errorWith = (a1: object) => {
    const { config, reports } = clusterOf(['a:mirror-3', 'b'], { a1 });
    return forkedStoreError(config, reports)?.code;
  };
  expect([errorWith(FORKED), errorWith(distrusted('diverged'))]).toEqual(['SPLIT_BRAIN', undefined]);
});

test("a clone's folder is to be deleted only while the original is sound", () => {
  const hintWith = (a1: object) =>
    cloneProblem('a1', clusterOf(['a', 'b'], { a1, b1: { clones: ['a1'] } }).reports).hint;
  expect(hintWith({})).toContain('delete its folder');
  expect(hintWith(distrusted('rolled-back'))).toContain('keep its folder');
});
