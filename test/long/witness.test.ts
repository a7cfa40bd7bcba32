import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Etcd3 } from 'etcd3';
import { expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { backUp, Written } from '../support/backups.js';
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

test('a restored witness lets no stale pile be promoted, and is mended once the pile that served is back', async () => {
  const cluster = await startCluster({ witness: true, autoFailover: true, set: { detectionTime: '1s' } });
  const written = new Written(cluster);
  const { witness } = await cluster.cli('dev status');
  const etcd = new Etcd3({ hosts: cluster.piles[1].etcd[0].endpoint });
  onTestFinished(() => etcd.close());
  const restore = await backUp(cluster, { witness: true }, witness.dataDir);
  for (let looks = 0; looks < 2; looks++) {
    const look = () => etcd.get('/pilebridge/dev/~pulse').string();
    await expect.poll(look).not.toBe(await look());
  }
  await cluster.kill({ pile: 'b' });
  await expect.poll(cluster.states).toBe('PRIMARY DISCONNECTED');
  await written.put('a1', 1);
  await cluster.kill({ pile: 'a' });
  await restore();
  await cluster.start({ witness: true });
  await cluster.start({ pile: 'b' });

  // That is the automatic failover giving up.
  await expect.poll(() => readFileSync(join(cluster.dir, 'logs', 'b1.log'), 'utf8')).toContain('gone back in time');
  const status = await cluster.cli('status');
  expect([status.witness.rolledBack, status.piles[1].state]).toEqual([true, 'SYNCHRONIZED']);
  expect(status.problems.join()).toContain('The witness is rolled back');
  expect(String((await cluster.admin('b1', '/metrics')).body)).toContain('witness_rolled_back 1');
  await cluster.cli('failover --pile a --yes', 3);

  await cluster.start({ pile: 'a' });
  await expect
    .poll(async () => (await cluster.cli('status')).witness)
    .toEqual({ reachable: true, rolledBack: false, writeFault: null });
  await cluster.cli('rejoin --pile b --yes');
  await cluster.kill({ pile: 'a' });
  await expect.poll(cluster.states).toBe('DISCONNECTED PRIMARY');
  await written.verify('b1');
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
