import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startCluster, Workload } from '../support/real-cluster.js';

test.each([
  ['a', 'b'],
  ['b', 'a'],
])('losing pile %s under writes, and after a rejoin pile %s, loses nothing', async (first, second) => {
  const cluster = await startCluster();
  const load = new Workload(cluster);
  const bulk = Buffer.alloc(30_000_000, 'old');
  expect((await cluster.s3('a1', 'PUT', '/test/bulk', bulk)).status).toBe(200);
  await load.start('a1', 'b1');
  await cluster.cli(`dev kill --pile ${first}`);
  expect(await cluster.cli('status --check', 1)).toMatchObject({
    health: 'unavailable',
    next: `pilebridge failover --pile ${first} --new-primary ${second}`,
  });
  const { warnings } = await cluster.cli(`failover --pile ${first} --yes`);
  expect(warnings.join()).toContain('could not be consulted');
  await load.stop();
  await load.verify(`${second}1`);

  await load.start(`${second}1`);
  await cluster.cli(`rejoin --pile ${first} --yes`, 4);
  await cluster.cli(`dev start --pile ${first}`);
  await expect
    .poll(async () => String((await cluster.s3(`${first}1`, 'GET', '/test/bulk')).body))
    .toContain(`Pile ${second} serves`);
  await cluster.cli(`failover --pile ${second} --new-primary ${first} --yes`, 3);
  expect((await cluster.cli(`rejoin --pile ${first} --yes`)).copiedBytes).toBeGreaterThan(0);
  await load.progress();
  await cluster.kill({ pile: second });
  await load.stop();
  await cluster.cli(`failover --pile ${second} --yes`);
  await load.verify(`${first}1`);
  expect((await cluster.s3(`${first}1`, 'GET', '/test/bulk')).body.equals(bulk)).toBe(true);

  const submodes = (await cluster.cli('history')).entries.flatMap(({ piles }) =>
    piles.flatMap(({ submode }) => submode ?? []),
  );
  expect(submodes).toEqual(['WRITE_KEEP', 'WRITE_KEEP_BARRIER_DONOTKEEP', 'WRITE_KEEP_BARRIER_DONOTKEEP_DATA']);

  expect((await cluster.s3(`${first}1`, 'PUT', '/test/missed', Buffer.alloc(3_000_000, 'new'))).status).toBe(200);
  await cluster.start({ pile: second });
  const { copiedBytes } = await cluster.cli(`rejoin --pile ${second} --yes`);
  expect(copiedBytes).toBeGreaterThanOrEqual(3_000_000);
  expect(copiedBytes).toBeLessThan(3_300_000);
});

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
  const cluster = await startCluster();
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
  const cluster = await startCluster();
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

test('the tablets of a dead node restart on another', async () => {
  const cluster = await startCluster({ nodes: 3 });
  const buckets = Array.from({ length: 9 }, (_, index) => `/bucket${index}`);
  for (const bucket of buckets) {
    await cluster.s3('b2', 'PUT', bucket);
    await cluster.s3('b2', 'PUT', `${bucket}/key`, Buffer.from(bucket));
  }
  const hosted = async (node: string) => (await cluster.report(node)).tablets.map(({ name }) => name);
  await expect.poll(() => hosted('a2')).not.toEqual([]);
  const moving = await hosted('a2');
  await cluster.kill({ node: 'a2' });
  await expect
    .poll(async () => [...(await hosted('a1')), ...(await hosted('a3'))])
    .toEqual(expect.arrayContaining(moving));
  await cluster.start({ node: 'a2' });
  for (const bucket of buckets) expect(String((await cluster.s3('b3', 'GET', `${bucket}/key`)).body)).toBe(bucket);
});

test('a pile that was told it is disconnected while its etcd was down still knows after a restart', async () => {
  const cluster = await startCluster();
  await cluster.kill({ etcd: 'b' });
  await cluster.operator.change({ kind: 'failover', piles: ['b'] });
  await expect.poll(async () => (await cluster.report('b1')).heard?.piles[1].state).toBe('DISCONNECTED');
  await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('only in a'));
  for (const pile of ['a', 'b']) await cluster.kill({ pile });
  await cluster.start({ pile: 'b' });
  await cluster.cli('failover --pile a --new-primary b --yes', 3);
});
