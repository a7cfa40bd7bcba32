import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { startCluster, Workload } from '../support/real-cluster.js';

test('with a witness a stale pile needs --force, and planned work does not need the witness', async () => {
  const cluster = await startCluster({ witness: true });
  const { operator } = cluster;
  await cluster.cli('dev kill --witness');
  await operator.change({ kind: 'switchover', newPrimary: 'b' });
  await operator.change({ kind: 'takedown', pile: 'b' });
  await operator.change({ kind: 'rejoin', pile: 'b' });
  expect((await operator.status()).status).toMatchObject({ health: 'degraded', witness: { reachable: false } });
  await cluster.kill({ pile: 'b' });
  await cluster.cli('failover --pile b --yes', 4);
  expect((await cluster.cli('failover --pile b --without-witness --yes')).warnings.join()).toContain(
    'could not be consulted',
  );
  await cluster.start({ witness: true });
  await operator.change({ kind: 'update', set: [] });

  await cluster.kill({ pile: 'a' });
  await cluster.start({ pile: 'b' });
  const outdated = join(cluster.dir, 'outdated.yaml');
  writeFileSync(outdated, stringify({ ...parse(readFileSync(cluster.config, 'utf8')), witness: undefined }));
  await cluster.cli('failover --pile a --new-primary b --yes', 3, outdated);
  await cluster.cli('failover --pile a --new-primary b --force --yes');
  await cluster.start({ etcd: 'a' });
  await operator.wipe('a');
  await cluster.start({ node: 'a1' });
  await operator.change({ kind: 'rejoin', pile: 'a' });
  await expect.poll(cluster.health).toBe('ok');
});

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
