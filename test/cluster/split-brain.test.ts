import { cpSync } from 'node:fs';
import { expect, test } from 'vitest';
import { clientOf } from '../support/damaged-cluster.js';
import { startCluster } from '../support/real-cluster.js';

test('a partition with a failover on each side is named, and mended by wipe and rejoin', async () => {
  const cluster = await startCluster({ faults: true });
  const { get } = clientOf(cluster);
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
  expect([await get('a1', '/test/b1'), await get('b1', '/test/a1')]).toEqual([404, 404]);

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
  expect([await get('a1', '/test/b1'), await get('a1', '/test/a1')]).toEqual(['b1', 404]);
});
