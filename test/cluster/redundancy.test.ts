import { expect, test } from 'vitest';
import { startCluster, Workload } from '../support/real-cluster.js';
import { healthy, jobsOf, loseData, nodeStatus, SEVEN_EACH, storeBulk } from '../support/redundancy.js';

test('mirror-3 and block-4-2 bear a dead or frozen node, mend it, and fail over with another down', async () => {
  const cluster = await startCluster(SEVEN_EACH);
  const { operator } = cluster;
  const load = new Workload(cluster);
  const checkOld = await storeBulk(cluster, 8);
  const { piles } = (await operator.status()).status;
  const host = piles[0].nodes.find(({ tablets }) => tablets.some(({ name }) => name === 'bucket test')).name;
  const client = host === 'a1' ? 'a2' : 'a1';

  await load.start(client, 'b1');
  await cluster.signal({ node: host }, 'SIGSTOP');
  await cluster.kill({ node: 'b2' });
  await load.progress();
  await load.stop();
  const checkNew = await storeBulk(cluster, 4, 'missed', client);
  expect(await nodeStatus(cluster, 'b2')).toMatchObject({ up: false, lagging: true });
  await cluster.signal({ node: host }, 'SIGCONT');
  await cluster.start({ node: 'b2' });
  await healthy(cluster);
  expect(load.failures).toEqual([]);
  expect(
    new Set(
      (await jobsOf(cluster, 'catch-up')).filter(({ copiedBytes }) => copiedBytes > 0).map(({ subject }) => subject),
    ),
  ).toEqual(new Set([host, 'b2']));

  await loseData(cluster, 'b3');
  await healthy(cluster);
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0, unchecked: 0 });
  await cluster.kill({ node: 'b4' });
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  for (const check of [checkOld, checkNew, (node: string) => load.verify(node)]) await check('b1');
}, 300_000);
