import { expect, test } from 'vitest';
import { DEFAULT_SETTINGS } from '../../../src/config/settings.js';
import { Election } from '../../../src/controller/election.js';
import { nextStep } from '../../../src/controller/next-step.js';
import { supersedes } from '../../../src/distconf/lineage.js';
import { describeStates } from '../../../src/piles/states.js';
import { Fault } from '../../../src/runtime/fault.js';
import { Notifier } from '../../../src/runtime/notifier.js';
import { specOf, testRuntime } from '../../support/memory.js';
import { memoryDistconf } from '../../support/memory-quorums.js';

test('a pile whose node has heard that it is disconnected is not promoted, though its etcd has not', async () => {
  const { etcd, change, stores } = await memoryDistconf(specOf('a', 'b'));
  etcd.b.down = true;
  stores.get('b1').heard = await change({ kind: 'failover', piles: ['b'] });
  [etcd.a.down, etcd.b.down] = [true, false];
  for (const dryRun of [true, false])
    await expect(change({ kind: 'failover', piles: ['a'] }, { dryRun })).rejects.toMatchObject({ exitCode: 3 });
});

test('a rejoiner whose etcd reads but fails writes is disconnected, however long the failure took', async () => {
  const { etcd, change } = await memoryDistconf(specOf('a', 'b'));
  await change({ kind: 'failover', piles: ['b'] });
  await change({ kind: 'rejoin', pile: 'b' });
  etcd.b.beforeWrite = () => Promise.reject(new Fault('UNREACHABLE', 'no space'));
  expect(describeStates((await change({ kind: 'maintain' })).piles)).toBe('a: PRIMARY, b: DISCONNECTED');
});

test('a proposal that a failover only absorbed is not reported as committed', async () => {
  const { etcd, change, quorums } = await memoryDistconf(specOf('a', 'b'));
  let writes = 0;
  etcd.a.beforeWrite = async () => {
    if (++writes !== 2) return;
    etcd.a.down = true;
    const failover = await change({ kind: 'failover', piles: ['a'] });
    etcd.a.down = false;
    await quorums.catchUp('a', failover, ['b']);
  };
  await expect(change({ kind: 'maintain' })).rejects.toMatchObject({ exitCode: 5 });
});

test('a store that a commit in doubt registered stays registered after a failover', async () => {
  const { etcd, change } = await memoryDistconf(specOf('a', 'b'));
  let writes = 0;
  etcd.b.beforeWrite = () => ++writes === 2 && Promise.reject(new Fault('UNREACHABLE', 'cut off'));
  await expect(
    change({ kind: 'maintain' }, { amend: ({ nodes }) => (nodes[0].storeId = 'new') }),
  ).rejects.toMatchObject({ exitCode: 5 });
  etcd.a.down = true;
  expect((await change({ kind: 'failover', piles: ['a'] })).nodes[0].storeId).toBe('new');
});

test('the lineage is trimmed only once all have seen the config, and the history keeps 1,000 entries', async () => {
  const { change, quorums, first } = await memoryDistconf(specOf('a', 'b'));
  let config = await change({ kind: 'maintain' }, { amend: ({ nodes }) => nodes.forEach((n) => (n.storeId = n.name)) });
  const step = (configId: string, allQuorumsCurrent: boolean) =>
    nextStep(
      config,
      { peer: (storeId) => ({ beat: { storeId, configId, waits: [] } }), allQuorumsCurrent },
      DEFAULT_SETTINGS,
    );
  while (config.generation < 1010) {
    expect([step(first.id, true), step(config.id, false)]).toEqual([null, null]);
    config = await change({ kind: 'maintain' }, { amend: step(config.id, true)?.amend });
  }
  expect(config.lineage.length).toBeLessThanOrEqual(256);
  expect(supersedes(config, first)).toBe(true);
  const history = await quorums.get('b').history(0, 1000);
  expect([history.length, history[0].generation]).toEqual([1000, 11]);
});

test('a node does not snatch the controller role from one that has just taken it', async () => {
  const { distconf, quorums } = await memoryDistconf(specOf('a', 'b'));
  await quorums.get('a').swapHint('controller', 0n, { node: 'a2' }, 1000);
  const runtime = testRuntime();
  runtime.clock = { ...runtime.clock, monotonicMs: () => 0 };
  const changes = new Notifier();
  let reviews = 0;
  const peer = () => (reviews++, { beat: null, silentMs: Infinity });
  new Election(
    runtime,
    {
      node: 'a1',
      bridge: { pile: 'a', config: () => ({ piles: [], nodes: [{ name: 'a1' }, { name: 'a2' }] }) },
      distconf,
      settings: DEFAULT_SETTINGS,
      isRefused: () => false,
      peer,
    },
    changes,
  );
  await expect.poll(() => (changes.notify(), reviews)).toBeGreaterThan(2);
  expect((await quorums.get('a').readHint('controller', 1000)).value.node).toBe('a2');
});
