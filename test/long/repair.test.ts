import { expect, test } from 'vitest';
import { startCluster } from '../support/real-cluster.js';
import { healthy, jobsOf, nodeStatus, storeBulk } from '../support/redundancy.js';

test('a node that stays away is rebuilt on the others, under the controls, and gets its share back', async () => {
  const cluster = await startCluster({ nodes: 4, redundancy: ['mirror-3', 'none'], set: { replaceAfter: '3s' } });
  const check = await storeBulk(cluster, 12);
  await cluster.cli('repair pause');
  await cluster.cli('repair throttle --rate 1kB', 2);
  await cluster.cli('repair throttle --rate 1MiB');
  await cluster.cli('repair priority high');
  await cluster.kill({ node: 'a4' });
  const repair = async () => (await jobsOf(cluster, 'repair')).findLast(({ totalBytes }) => totalBytes > 0);
  await expect.poll(repair).toMatchObject({ state: 'paused', copiedBytes: 0 });
  await check('b1');

  await cluster.cli('repair resume');
  await expect.poll(async () => (await repair()).copiedBytes).toBeGreaterThan(0);
  const { name: controller } = (await cluster.operator.status()).status.piles[0].nodes.find((node) => node.controller);
  expect(String((await cluster.admin(controller, '/metrics')).body)).toMatch(
    /^pilebridge_job_backlog_bytes\{kind="repair"\} [1-9]/m,
  );
  await cluster.cli('repair abort');
  await expect.poll(async () => (await repair()).state).toBe('stopped');
  expect((await cluster.cli('status --check', 1)).problems.join()).toContain('Repair is aborted');
  await cluster.cli('repair throttle --rate off');
  await cluster.cli('repair resume');
  await expect
    .poll(async () => (await cluster.operator.status()).status.problems)
    .toEqual(['In pile a, node a4 does not answer.']);
  await expect
    .poll(async () => (await cluster.cli('repair status')).events.map(({ event }) => event))
    .toEqual(expect.arrayContaining(['started', 'stopped', 'done']));

  await cluster.start({ node: 'a4' });
  await expect.poll(async () => (await nodeStatus(cluster, 'a4')).disks).toBeGreaterThan(10);
  await expect.poll(async () => (await cluster.operator.status()).status.jobs).toEqual([]);
  await healthy(cluster);
  await cluster.kill({ pile: 'b' });
  await cluster.kill({ node: 'a2' });
  await cluster.cli('failover --pile b --yes');
  await check('a1');
});
