import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { sharedCluster, startCluster, Workload } from '../support/real-cluster.js';
import { loseInTurn } from '../support/two-losses.js';

const shared = sharedCluster();

test('losing the primary under writes, and after a rejoin the other pile, loses nothing', () => loseInTurn('a', 'b'));

test('while an in-sync pile is dead, frozen or cut off nothing is served, and service resumes unaided', async () => {
  const cluster = await startCluster({ faults: true, set: { requestTimeout: '1s' } });
  await expect.poll(async () => (await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('value'))).status).toBe(200);
  for (const [fault, remedy] of [
    ['kill --pile b', 'start --pile b'],
    ['freeze --pile b', 'thaw --pile b'],
    ['partition --pile a', 'heal'],
  ]) {
    await cluster.cli(`dev ${fault}`);
    const requests = [
      ['PUT', '/test/new'],
      ['DELETE', '/test/other'],
      ['GET', '/test/key'],
      ['HEAD', '/test/key'],
      ['GET', '/test/absent'],
      ['GET', '/test?list-type=2'],
      ['GET', '/absent/key'],
    ];
    const replies = await Promise.all(requests.map(([method, path]) => cluster.s3('a1', method, path)));
    expect(replies.map(({ status }) => status)).toEqual(requests.map(() => 503));
    expect((await cluster.cli('list')).piles).toHaveLength(2);
    await cluster.cli(`dev ${remedy}`);
    await expect.poll(async () => String((await cluster.s3('b1', 'GET', '/test/key')).body)).toBe('value');
  }
});

test('a primary that was frozen through a failover never answers with old data', async () => {
  const cluster = await shared();
  await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('old'));
  await cluster.signal({ pile: 'a' }, 'SIGSTOP');
  await cluster.cli('failover --pile a --yes');
  expect((await cluster.s3('b1', 'PUT', '/test/key', Buffer.from('new'))).status).toBe(200);
  const waiting = cluster.s3('a1', 'GET', '/test/key');
  await cluster.signal({ node: 'a1' }, 'SIGCONT');
  expect((await waiting).status).toBe(503);
  expect((await cluster.admin('a1', '/primary')).status).toBe(503);
  expect((await cluster.admin('b1', '/primary')).status).toBe(200);
});

test('a pile that lost its data is not promoted, and can always rejoin', async () => {
  const cluster = await shared();
  const load = new Workload(cluster);
  await load.start('a1');
  await load.stop();
  await cluster.kill({ pile: 'b' });
  for (const { dataDir } of [cluster.node('b1'), ...cluster.piles[1].etcd]) rmSync(dataDir, { recursive: true });
  await cluster.start({ pile: 'b' });
  await expect.poll(async () => (await cluster.report('b1')).config).not.toBeNull();
  expect((await cluster.cli('failover --pile a --yes', 3)).error.message).toContain('b1 has lost its data');
  await cluster.cli('failover --pile b --yes');
  await cluster.cli('rejoin --pile b --yes');
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  await load.verify('b1');
});
