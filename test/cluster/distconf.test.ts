import { Etcd3 } from 'etcd3';
import { expect, test } from 'vitest';
import { sharedCluster, startCluster, Workload } from '../support/real-cluster.js';
import { settled } from '../support/settled.js';

const shared = sharedCluster();

test('of two opposite failovers at once, exactly one happens', async () => {
  const cluster = await shared();
  for (let round = 0; round < 5; round++) {
    const outcomes = await Promise.allSettled(
      ['a', 'b'].map((pile) => cluster.operator.change({ kind: 'failover', piles: [pile] })),
    );
    expect(outcomes.map((outcome) => (outcome.status === 'fulfilled' ? 0 : outcome.reason.exitCode)).sort()).toEqual([
      0, 3,
    ]);
    const lost = (await settled(cluster)) === 'PRIMARY DISCONNECTED' ? 'b' : 'a';
    await cluster.operator.change({ kind: 'rejoin', pile: lost });
  }
});

test('one etcd member of three may die or freeze, and service needs no etcd at all', async () => {
  const cluster = await startCluster({ etcdMembers: 3 });
  const load = new Workload(cluster);
  await load.start('a1', 'b1');
  await cluster.kill({ etcd: 'a-etcd1' });
  await cluster.signal({ etcd: 'b-etcd1' }, 'SIGSTOP');
  for (const pile of ['b', 'a']) await cluster.cli(`switchover --new-primary ${pile} --yes`);
  const tablets = await cluster.generations('a1');
  for (const etcd of ['a', 'b']) await cluster.kill({ etcd });
  await cluster.cli('list', 4);
  expect((await cluster.cli('status')).health).toBe('degraded');
  await load.progress();
  await load.stop();
  expect(load.failures).toEqual([]);
  expect(await cluster.generations('a1')).toEqual(tablets);
  await cluster.kill({ node: 'a1' });
  await cluster.start({ node: 'a1' });
  await load.verify('a1');
});

test('a compaction of etcd loses no config, and a newer record is refused', async () => {
  const cluster = await shared();
  const etcd = new Etcd3({ hosts: cluster.piles[1].etcd[0].endpoint });
  await cluster.signal({ node: 'b1' }, 'SIGSTOP');
  await cluster.cli('failover --pile b --yes');
  await etcd.kv.compact({ revision: (await etcd.put('other').value('x').exec()).header.revision, physical: true });
  await cluster.signal({ node: 'b1' }, 'SIGCONT');
  await cluster.cli('rejoin --pile b --yes');
  expect((await etcd.leaseClient.leaseLeases()).leases, 'there is no lease to lose').toEqual([]);
  await etcd.put('/pilebridge/dev/record').value('{"format":3}').exec();
  etcd.close();
  expect((await cluster.cli('list', 3)).error.hint).toContain('Upgrade');
});
