import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startCluster, Workload } from '../support/real-cluster.js';

const THREE_DETECTIONS_MS = 3000;

test('automatic failover leaves alone a lost witness, a paused cluster and a pile that an operator took down', async () => {
  const set = { detectionTime: '1s', cooldown: '100ms', requestTimeout: '3s' };
  const cluster = await startCluster({ witness: true, autoFailover: true, autoRejoin: true, faults: true, set });
  await cluster.cli('auto pause');
  await cluster.signal({ node: 'b1' }, 'SIGSTOP');
  // The refusal comes after three detection times.
  expect((await cluster.s3('a1', 'GET', '/test/key')).status).toBe(503);
  await cluster.signal({ node: 'b1' }, 'SIGCONT');
  await expect.poll(cluster.health).toBe('ok');
  await cluster.cli('auto resume');

  await cluster.cli('dev partition --witness');
  for (const node of ['a1', 'b1']) await expect.poll(async () => (await cluster.report(node)).witnessUp).toBe(false);
  const load = new Workload(cluster);
  await load.start('a1', 'b1');
  await Promise.all([load.progress(), sleep(THREE_DETECTIONS_MS)]);
  await load.stop();
  await cluster.isolate(null);
  await cluster.operator.change({ kind: 'takedown', pile: 'b' });
  await load.start('a1');
  await Promise.all([load.progress(), sleep(THREE_DETECTIONS_MS)]);
  await load.stop();
  expect(load.failures).toEqual([]);
  expect((await cluster.operator.history()).map(({ reason }) => reason).join()).not.toContain('automatic failover: ');
  expect(await cluster.states()).toBe('PRIMARY DISCONNECTED');
});
