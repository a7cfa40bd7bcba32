import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DEFAULT_SETTINGS } from '../../../src/config/settings.js';
import { nextLayout } from '../../../src/controller/next-layout.js';
import { sidesOf } from '../../../src/distconf/config.js';
import { firstConfig, nextConfig } from '../../../src/distconf/draft.js';
import { startMoves } from '../../../src/distconf/layout.js';
import { reconcile } from '../../../src/distconf/reconcile.js';
import { isReadable, problemsOf } from '../../../src/distconf/stores.js';
import { SCHEMES } from '../../../src/piles/redundancy.js';
import { systemRandom } from '../../../src/runtime/random.js';
import { specOf } from '../../support/memory.js';

function specWith(redundancy: string, count: number, racks = 0) {
  const spec = specOf(`a:${redundancy}`, 'b');
  spec.piles[0].nodes = Array.from({ length: count }, (_, index) => ({
    ...spec.piles[0].nodes[0],
    name: `a${index + 1}`,
    ...(racks && { rack: `r${index % racks}` }),
  }));
  return spec;
}

const configOf = (spec) => firstConfig(spec, { time: '', actor: '', reason: '' }, systemRandom);
const groupsOf = (config) => sidesOf(config, 'a').map(({ disks }) => disks.map(({ node }) => node));
const loadsOf = (config) =>
  config.nodes
    .filter(({ pile }) => pile === 'a')
    .map(
      ({ name }) =>
        groupsOf(config)
          .flat()
          .filter((node) => node === name).length,
    );

function finishMoves(config) {
  let moves = 0;
  for (let started = 1; started > 0; moves += started) {
    started = startMoves(
      config,
      'a',
      config.nodes.filter(({ pile }) => pile === 'a'),
    );
    for (const side of sidesOf(config, 'a'))
      side.disks = side.disks.map((disk) => ({ node: (disk.successor ?? disk).node }));
  }
  return moves;
}

test('groups lie on different nodes and racks, evenly, also after growing and draining', () => {
  fc.assert(
    fc.property(
      fc.constantFrom('none', 'mirror-3', 'block-4-2'),
      fc.nat(6),
      fc.boolean(),
      (redundancy, extra, racked) => {
        const { width } = SCHEMES[redundancy];
        const [count, racks] = racked ? [2 * (width + extra), width + extra] : [width + extra, 0];
        const config = configOf(specWith(redundancy, count, racks));
        const check = (drained = 0) => {
          const place = (name: string) => config.nodes.find((node) => node.name === name).rack ?? name;
          for (const group of groupsOf(config)) expect(new Set(group.map(place)).size).toBe(width);
          const loads = loadsOf(config);
          expect(loads.splice(0, drained)).toEqual(Array(drained).fill(0));
          if (!racked) expect(Math.max(...loads) - Math.min(...loads)).toBeLessThanOrEqual(1);
        };
        check();
        reconcile(config, specWith(redundancy, count + 1, racks));
        expect(finishMoves(config)).toBeGreaterThan(0);
        check();
        config.nodes[0].draining = true;
        finishMoves(config);
        check(1);
      },
    ),
    { numRuns: 25, seed: 4 },
  );
});

test("a node's groups draw on every other node, and a new layout needs no move", () => {
  const config = configOf(specWith('mirror-3', 9));
  expect(
    new Set(
      groupsOf(config)
        .filter((group) => group.includes('a1'))
        .flat(),
    ).size,
  ).toBe(9);
  expect(finishMoves(config)).toBe(0);
});

test.each(['mirror-3', 'block-4-2'])(
  'a %s pile bears one dead node, and has failed with two in a group',
  (redundancy) => {
    const config = configOf(specWith(redundancy, 7));
    const without = (...dead: string[]) =>
      problemsOf(
        config,
        new Map(
          config.nodes
            .filter(({ name }) => !dead.includes(name))
            .map(({ name }) => [name, { storeId: name, empty: true }]),
        ),
      ).get('a');
    expect([without('a1'), without('a1', 'a2')]).toEqual([
      undefined,
      { kind: 'down', detail: expect.stringContaining('a2 does not answer') },
    ]);
  },
);

test('a pile that is forced with too few disks starts afresh on those that are away, and never trusts none', () => {
  const parent = configOf(specWith('mirror-3', 3));
  for (const node of parent.nodes) node.storeId = node.name;
  const stores = new Map([
    ['a1', { storeId: 'a1', empty: false }],
    ['a2', { storeId: 'new', empty: true }],
  ]);
  const plan = { piles: parent.piles, intent: null, forced: true };
  const [side] = sidesOf(nextConfig({ parent, plan, doubts: [] }, stores, {}, systemRandom), 'a');
  expect(side).toMatchObject({
    salvage: true,
    disks: [{ since: 0 }, { fill: { stage: 'filling' } }, { since: 2, fill: { stage: 'blank' } }],
  });
  expect(isReadable(SCHEMES['mirror-3'], { ...side, disks: side.disks.slice(1) }, () => true)).toBe(false);
});

test('a group that served alone from backups is not rebuilt from the other pile, however long it waits', () => {
  const changesWith = (kind: string) => {
    const config = configOf(specWith('mirror-3', 4));
    for (const node of config.nodes) node.storeId = node.name;
    const isRestored = (node: string) => ['a1', 'a2', 'a4'].includes(node);
    const beatOf = (node: string) =>
      isRestored(node) ? { storeId: 'new', distrust: { kind, cause: '', storeId: node } } : { storeId: node };
    const facts = {
      peer: (node: string) => ({ beat: { lagging: [], ...beatOf(node) } }),
      awayMs: (node: string) => (isRestored(node) ? Infinity : 0),
      missedMs: () => 0,
      hasSpace: () => true,
      filled: () => null,
    };
    return nextLayout(config, 'a', facts, DEFAULT_SETTINGS);
  };
  expect(changesWith('rolled-back')).not.toEqual([]);
  expect(changesWith('diverged')).toEqual([]);
});

test.each([
  ['rolled back', { storeId: 'new', distrust: { kind: 'rolled-back', cause: '', storeId: 'a1' } }, 'new'],
  ['empty', { storeId: 'new', empty: true }, 'new'],
  ['from another history', { storeId: 'new', distrust: { kind: 'diverged', cause: '', storeId: 'a1' } }, 'a1'],
])('without redundancy, a store that is %s is replaced only if that destroys nothing', (_, beat, registered) => {
  const registeredAfter = (drained: boolean) => {
    const config = configOf(specWith('none', 2));
    for (const node of config.nodes) node.storeId = node.name;
    config.nodes[0].draining = drained;
    finishMoves(config);
    const facts = {
      peer: (node: string) => ({ beat: { lagging: [], ...(node === 'a1' ? beat : { storeId: node }) } }),
      awayMs: (node: string) => (node === 'a1' ? Infinity : 0),
      missedMs: () => 0,
      hasSpace: () => true,
      filled: () => null,
    };
    nextLayout(config, 'a', facts, DEFAULT_SETTINGS);
    return config.nodes[0].storeId;
  };
  expect([registeredAfter(true), registeredAfter(false)]).toEqual([registered, 'a1']);
});
