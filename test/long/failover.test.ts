import { expect, test } from 'vitest';
import { clientOf } from '../support/damaged-cluster.js';
import { startCluster, Workload } from '../support/real-cluster.js';
import { loseInTurn } from '../support/two-losses.js';

test('losing the standby under writes, and after a rejoin the primary, loses nothing', () => loseInTurn('b', 'a'));

test('the tablets of a dead node restart on another', async () => {
  const cluster = await startCluster({ nodes: 3 });
  const buckets = Array.from({ length: 9 }, (_, index) => `/bucket${index}`);
  for (const bucket of buckets) {
    await cluster.s3('b2', 'PUT', bucket);
    await cluster.s3('b2', 'PUT', `${bucket}/key`, Buffer.from(bucket));
  }
  const hosted = async (node: string) => (await cluster.report(node)).tablets.map(({ name }) => name);
  await expect.poll(() => hosted('a2')).not.toEqual([]);
  const moving = await hosted('a2');
  await cluster.kill({ node: 'a2' });
  await expect
    .poll(async () => [...(await hosted('a1')), ...(await hosted('a3'))])
    .toEqual(expect.arrayContaining(moving));
  await cluster.start({ node: 'a2' });
  for (const bucket of buckets) expect(String((await cluster.s3('b3', 'GET', `${bucket}/key`)).body)).toBe(bucket);
});

test('switchover, takedown and rejoin fail no request on three piles', async () => {
  const cluster = await startCluster({ piles: 3 });
  const load = new Workload(cluster);
  await load.start('c1');
  await cluster.cli('takedown --pile a --yes', 2);
  for (const line of [
    'takedown --pile a --new-primary b',
    'switchover --new-primary c',
    'takedown --pile b',
    'rejoin --pile a --no-wait',
    'rejoin --pile b',
    'wait --pile a --state synchronized',
    'switchover --new-primary a',
  ]) {
    await cluster.cli(line.startsWith('wait') ? line : `${line} --yes`);
  }
  await load.stop();
  expect(load.failures).toEqual([]);
  for (const pile of ['a', 'c']) await cluster.kill({ pile });
  await cluster.cli('failover --pile a --new-primary b --yes', 4);
  await cluster.cli('failover --pile a --pile c --yes');
  await load.verify('b1');
});

test('after a force recovery the old primary is a split brain until it is wiped', async () => {
  const cluster = await startCluster();
  const read = (node: string, key: string) => clientOf(cluster).get(node, `/test/${key}`);
  await cluster.s3('a1', 'PUT', '/test/shared', Buffer.from('shared'));
  await cluster.cli('failover --pile b --yes');
  await cluster.s3('a1', 'PUT', '/test/lost', Buffer.from('lost'));
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --new-primary b --yes', 3);
  await cluster.cli('wipe --pile b --yes', 3);
  expect((await cluster.cli('recover --pile b', 3)).error.message).toContain('is lost');
  await cluster.cli('recover --pile b --force --yes');
  expect((await cluster.cli('recover --pile b --force --yes')).changed).toBe(false);
  await cluster.s3('b1', 'PUT', '/test/new', Buffer.from('new'));

  await cluster.start({ pile: 'a' });
  await expect.poll(cluster.health).toBe('split-brain');
  await expect.poll(() => read('a1', 'new')).toBe(404);
  expect(await read('b1', 'lost')).toBe(404);
  await cluster.kill({ node: 'a1' });
  await cluster.cli('wipe --pile a --yes');
  await cluster.start({ node: 'a1' });
  await cluster.cli('rejoin --pile a --yes');
  await cluster.cli('failover --pile b --yes');
  expect(await Promise.all(['shared', 'new', 'lost'].map((key) => read('a1', key)))).toEqual(['shared', 'new', 404]);
});

test('a pile that was told it is disconnected while its etcd was down still knows after a restart', async () => {
  const cluster = await startCluster();
  await cluster.kill({ etcd: 'b' });
  await cluster.operator.change({ kind: 'failover', piles: ['b'] });
  await expect.poll(async () => (await cluster.report('b1')).heard?.piles[1].state).toBe('DISCONNECTED');
  await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('only in a'));
  for (const pile of ['a', 'b']) await cluster.kill({ pile });
  await cluster.start({ pile: 'b' });
  await cluster.cli('failover --pile a --new-primary b --yes', 3);
});
