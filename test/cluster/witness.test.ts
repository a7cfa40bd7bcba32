import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startCluster, Workload } from '../support/real-cluster.js';

test('a dead, frozen or cut-off pile is disconnected and rejoined unattended, and nothing is lost', async () => {
  const set = { detectionTime: '2s', cooldown: '1s' };
  const cluster = await startCluster({ witness: true, autoFailover: true, autoRejoin: true, faults: true, set });
  const load = new Workload(cluster);
  for (const [fault, remedy, survivor, states] of [
    [() => cluster.isolate('a'), () => cluster.isolate(null), 'a1', 'PRIMARY DISCONNECTED'],
    [() => cluster.kill({ pile: 'a' }), () => cluster.start({ pile: 'a' }), 'b1', 'DISCONNECTED PRIMARY'],
    [
      () => cluster.signal({ pile: 'b' }, 'SIGSTOP'),
      () => cluster.signal({ pile: 'b' }, 'SIGCONT'),
      'a1',
      'PRIMARY DISCONNECTED',
    ],
  ] as const) {
    await load.start(survivor);
    await fault();
    await expect.poll(cluster.states).toBe(states);
    await load.progress();
    await remedy();
    await expect.poll(cluster.health).toBe('ok');
    await load.stop();
    await load.verify(survivor);
  }
  const reasons = (await cluster.operator.history())
    .map(({ reason }) => reason)
    .filter((reason) => reason.startsWith('auto'));
  expect(reasons).toEqual(
    [...'bab'].flatMap((pile) => [
      `automatic failover: pile ${pile} failed (node ${pile}1 does not answer)`,
      `automatic rejoin: pile ${pile} has been healthy for 1s`,
    ]),
  );
});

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
