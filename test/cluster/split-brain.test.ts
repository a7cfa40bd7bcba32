import { cpSync } from 'node:fs';
import { expect, test } from 'vitest';
import { type RealCluster, startCluster } from '../support/real-cluster.js';

const read = async (cluster: RealCluster, node: string, key: string) => {
  const { status, body } = await cluster.s3(node, 'GET', `/test/${key}`);
  return status === 200 ? String(body) : status;
};

test('a partition with a failover on each side is named, and mended by wipe and rejoin', async () => {
  const cluster = await startCluster({ faults: true });
  await cluster.cli('dev partition --pile a');
  await cluster.cli('failover --pile b --yes', 0, cluster.piles[0].config);
  await cluster.cli('failover --pile a --yes', 0, cluster.piles[1].config);
  for (const node of ['a1', 'b1']) await cluster.s3(node, 'PUT', `/test/${node}`, Buffer.from(node));
  await cluster.cli('dev heal');

  const status = await cluster.cli('status', 6);
  expect(status).toMatchObject({ health: 'split-brain', error: { hint: expect.stringContaining('wipe --pile a') } });
  for (const node of ['a1', 'b1'])
    await expect.poll(async () => (await cluster.admin(node, '/health')).status).toBe(503);
  await cluster.cli('rejoin --pile a --yes', 6);
  expect([await read(cluster, 'a1', 'b1'), await read(cluster, 'b1', 'a1')]).toEqual([404, 404]);

  await cluster.cli('wipe --pile a --yes', 3);
  await cluster.kill({ node: 'a1' });
  const { dataDir } = cluster.node('a1');
  cpSync(dataDir, `${dataDir}.copy`, { recursive: true });
  expect((await cluster.cli('wipe --pile a --yes')).warnings.join()).toContain('lost for good');
  // As on a host that the wipe did not reach.
  cpSync(`${dataDir}.copy`, dataDir, { recursive: true });
  await cluster.cli('node run --name a1', 6);
  await cluster.cli('wipe --pile a --yes');
  await cluster.start({ node: 'a1' });
  await cluster.cli('rejoin --pile a --yes');
  await cluster.cli('status --check');
  await cluster.cli('failover --pile b --yes');
  expect([await read(cluster, 'a1', 'b1'), await read(cluster, 'a1', 'a1')]).toEqual(['b1', 404]);
});

test('after a force recovery the old primary is a split brain until it is wiped', async () => {
  const cluster = await startCluster();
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
  await expect.poll(() => read(cluster, 'a1', 'new')).toBe(404);
  expect(await read(cluster, 'b1', 'lost')).toBe(404);
  await cluster.kill({ node: 'a1' });
  await cluster.cli('wipe --pile a --yes');
  await cluster.start({ node: 'a1' });
  await cluster.cli('rejoin --pile a --yes');
  await cluster.cli('failover --pile b --yes');
  expect(await Promise.all(['shared', 'new', 'lost'].map((key) => read(cluster, 'a1', key)))).toEqual([
    'shared',
    'new',
    404,
  ]);
});
