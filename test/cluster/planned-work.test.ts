import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { send } from '../../dist/operator/nodes/http.js';
import { startCluster, Workload } from '../support/real-cluster.js';

test('switchover, takedown and rejoin fail no request on two piles', async () => {
  const cluster = await startCluster({ nodes: 2 });
  const load = new Workload(cluster);
  const generations = () => Promise.all(['b1', 'b2'].map(cluster.generations));
  await load.start('b1', 'b2');
  for (const pile of ['b', 'a']) await cluster.cli(`switchover --new-primary ${pile} --yes`);
  expect((await cluster.cli('takedown --pile a --yes')).piles).toEqual([
    { name: 'a', state: 'DISCONNECTED' },
    { name: 'b', state: 'PRIMARY' },
  ]);
  expect((await cluster.admin('a1', '/health')).status).toBe(503);
  const before = await generations();
  await load.progress();
  for (const line of ['rejoin --pile a', 'takedown --pile a', 'rejoin --pile a']) await cluster.cli(`${line} --yes`);
  expect(await generations(), 'a reconfiguration restarts no tablet').toEqual(before);
  await load.stop();
  expect(load.failures).toEqual([]);
  await cluster.kill({ pile: 'b' });
  await cluster.cli('failover --pile b --yes');
  await load.verify('a2');
});

test('a download outlives an overwrite and a switchover', async () => {
  const cluster = await startCluster();
  const old = randomBytes(40_000_000);
  await cluster.s3('a1', 'PUT', '/test/big', old);
  const download = await send(cluster.node('a1').s3.slice('http://'.length), { path: '/test/big', timeoutMs: 60_000 });
  await cluster.s3('a1', 'PUT', '/test/big', Buffer.from('new'));
  await cluster.cli('switchover --new-primary b --yes');
  // Longer than a replaced object is kept for a reader that has gone.
  await new Promise((resolve) => setTimeout(resolve, 6500));
  expect(Buffer.concat(await download.toArray()).equals(old)).toBe(true);
});
