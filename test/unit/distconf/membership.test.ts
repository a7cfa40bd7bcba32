import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { blobId, channelOf, positionOf } from '../../../src/disk/blob-id.js';
import { pileOf, sidesOf } from '../../../src/distconf/config.js';
import { firstConfig } from '../../../src/distconf/draft.js';
import { blankDisk } from '../../../src/distconf/layout.js';
import { etcdOf, isOutsider } from '../../../src/distconf/membership.js';
import { reconcile } from '../../../src/distconf/reconcile.js';
import { distrustOf, missedRejoin } from '../../../src/node/forks.js';
import { systemRandom } from '../../../src/runtime/random.js';
import { specOf } from '../../support/memory.js';
import { memoryBridge } from '../../support/memory-bridge.js';
import { memoryDistconf } from '../../support/memory-quorums.js';
import { runHere, scratch } from '../../support/real-cluster.js';

const configOf = (spec) => firstConfig(spec, { time: '', actor: '', reason: '' }, systemRandom);
const applying = (spec) => [{ kind: 'maintain' }, { amend: (draft) => reconcile(draft, spec) }] as const;

test('a node is an outsider once a config that knew it has removed it, whatever became of its name', async () => {
  const { change, first } = await memoryDistconf(specOf('a', 'b'));
  await change({ kind: 'failover', piles: ['b'] });
  const removed = await change(...applying(specOf('a')));
  const again = await change(...applying(specOf('a', 'b')));
  const fork = { ...first, id: 'fork', generation: 9, lineage: [first.id] };
  const outsider = (config, own) => isOutsider(config, { node: 'b1', config: own });
  expect([outsider(removed, first), outsider(again, first), outsider(again, fork)]).toEqual([true, true, true]);
  expect([outsider(first, again), outsider(removed, again), outsider(fork, again)]).toEqual([false, false, false]);
  expect(missedRejoin(first, { ...again, piles: again.piles.map((pile) => ({ ...pile, state: 'PRIMARY' })) })).toBe(
    true,
  );
});

test('the config knows better than a file where an etcd is, unless it has never heard of what the file says', () => {
  const config = { formerEtcd: ['old:1', 'gone:1'] };
  const pile = { etcd: ['one:1', 'two:1'] };
  for (const inFile of [undefined, ['old:1'], ['gone:1', 'one:1'], ['two:1']])
    expect(etcdOf(config, pile, inFile)).toEqual(pile.etcd);
  expect(etcdOf(config, pile, ['one:1', 'new:1'])).toEqual(['one:1', 'new:1']);
  expect(etcdOf({}, {}, ['old:1'])).toEqual(['old:1']);
});

test('a config of format level 1 takes no endpoints, and names what needs level 2', () => {
  const config = { ...configOf(specOf('a', 'b')), level: 1 };
  for (const pile of config.piles) delete pile.etcd;
  expect(reconcile(config, specOf('a', 'b'))).toEqual({ differences: [], dropped: [], feature: null });
  expect(reconcile(config, specOf('a', 'b', 'c')).feature).toBe('Adding a pile');
});

test('a node that leaves a disconnected pile takes only its own disks along', () => {
  const spec = specOf('a', 'b:mirror-3');
  const config = configOf(spec);
  pileOf(config, 'b').state = 'DISCONNECTED';
  const before = structuredClone(sidesOf(config, 'b'));
  spec.piles[1].nodes[0].name = 'b7';
  reconcile(config, spec);
  for (const [group, { disks }] of sidesOf(config, 'b').entries()) {
    expect(new Set(disks.map(({ node }) => node)).size).toBe(3);
    for (const [slot, old] of before[group].disks.entries())
      expect(disks[slot]).toMatchObject(old.node === 'b1' ? { fill: { stage: 'blank' } } : old);
  }
});

test('what a disk held under another redundancy is never read, and is given back at once', async () => {
  const { proxy, setStates, commit, nodes } = await memoryBridge();
  await proxy.put({ actor: null, ids: [blobId(channelOf(7, 1), positionOf(1, 1), 0, 4)], data: [Buffer.from('data')] });
  await setStates('PRIMARY', 'DISCONNECTED');
  await commit((draft) => (sidesOf(draft, 'b')[0].disks = [blankDisk(draft, 'b1')]));
  expect(nodes['b1'].disk.spareShares()).toEqual([]);
  await commit((draft) => (pileOf(draft, 'b').redundancySince = draft.generation - 1));
  expect(nodes['b1'].disk.spareShares()).toMatchObject([{ abandoned: true }]);
});

test.each([
  ['none', 'b1', [' future'], 'diverged'],
  ['none', 'b1', [], 'rolled-back'],
  ['mirror-2', 'a2', [' future', ' node a2'], 'diverged'],
  ['mirror-2', 'a2', [' future'], 'rolled-back'],
])(
  'a restored store of a lone %s pile that %s exposes, and that served without %j, is %s',
  (redundancy, name, servedWithout, kind) => {
    const config = configOf(specOf(`a:${redundancy}`));
    const ledger = { since: () => ({ forced: false, servedWithout, confirmers: [] }) };
    expect(distrustOf(ledger, config, config.nodes[0], { name, pile: name[0] }, {}).kind).toBe(kind);
  },
);

test.each([
  [8, true],
  [63, false],
])('512 nodes with names of %i characters fit into etcd: %s', async (length, fits) => {
  const spec = specOf(...[...'abcdefgh'].map((name) => `${name}:block-4-2`));
  for (const pile of spec.piles) {
    pile.nodes = Array.from({ length: 64 }, (_, index) => {
      const name = `${pile.name}${index}-`.padEnd(length, 'x');
      const at = (port: number) => `${name}.dc.example:${port}`;
      return { name, dataDir: name, interconnect: at(7000), s3: at(9000), nbd: at(10_809), admin: at(9100) };
    });
  }
  const config = configOf({ ...spec, pools: [{ name: 'default', groups: 1 }] });
  const generation = 123_456;
  for (const node of config.nodes) Object.assign(node, { storeId: config.id, added: { id: config.id, generation } });
  for (const side of config.groups[1].sides) side.disks = side.disks.map(({ node }) => blankDisk({ generation }, node));
  Object.assign(config, { groups: Array(51).fill(config.groups[1]), lineage: Array(256).fill(config.id) });
  expect(3 * JSON.stringify(config).length < 1.5 * 2 ** 20).toBe(fits);
  const file = join(scratch(), 'large.yaml');
  writeFileSync(file, JSON.stringify({ version: 1, name: 'large', piles: spec.piles }));
  const { code, stderr } = await runHere(['config', 'check', file]);
  expect([code, stderr]).toEqual(fits ? [0, ''] : [2, expect.stringMatching(/could grow to .* etcd takes 1.5 MiB/)]);
});
