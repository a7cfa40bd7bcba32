import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { clientOf, flip } from '../support/damaged-cluster.js';
import { FUA, NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { startCluster } from '../support/real-cluster.js';

test('a stopped catalog is salvaged with every bucket and volume', async () => {
  const cluster = await startCluster();
  const { put, get, problems, buckets, restart } = clientOf(cluster);
  await cluster.cli('takedown --pile b --yes');
  await put('/second', '');
  const { uri } = await cluster.cli('volume create disk --size 1GiB');
  const data = randomBytes(4096);
  await (await NbdClient.open(uri, 'disk')).must(WRITE, 0, data, FUA);
  await put('/second/key');
  flip(cluster, 'a1', Buffer.from('\xa7reserve', 'latin1'));
  await restart('a1');
  await expect.poll(problems).toMatch(/catalog is stopped.*"pilebridge bucket salvage"/);
  expect((await cluster.cli('bucket salvage --yes')).lost.join()).toContain('volume disk is listed again');
  await cluster.cli('rejoin --pile b --yes');
  expect([Object.keys(await buckets()), await get('b1', '/second/key')]).toEqual([['second', 'test'], '/SECOND/KEY']);
  expect((await (await NbdClient.open(uri, 'disk')).must(READ, 0, 4096)).equals(data)).toBe(true);
});

test('with redundancy, a drain goes past a lost chunk, and a download of its object fails with the cause', async () => {
  const cluster = await startCluster({ nodes: 4, redundancy: ['mirror-3', 'none'] });
  const { put, get, buckets } = clientOf(cluster);
  await cluster.cli('takedown --pile b --yes');
  const body = randomBytes(3_000_000);
  await put('/test/large', body);
  await put('/test/sound');
  const rot = body.subarray(2_000_000, 2_000_100);
  const holders = ['a1', 'a2', 'a3', 'a4'].filter((node) => flip(cluster, node, rot));
  expect(holders).toHaveLength(3);
  await cluster.cli(`node drain --name ${holders[0]}`);
  const lost = 'in bucket test, key "large" is lost';
  expect((await cluster.cli('repair status')).jobs.flatMap(({ named }) => named)).toEqual([lost]);
  expect((await cluster.cli('verify', 1)).details).toEqual([lost]);
  expect([await get('a1', '/test/large'), await get('a1', '/test/sound')]).toEqual([500, '/TEST/SOUND']);
  const start = await cluster.s3('a1', 'GET', '/test/large', undefined, { range: 'bytes=0-999' });
  expect(start.body.equals(body.subarray(0, 1000))).toBe(true);
  expect((await cluster.cli('rejoin --pile b --yes', 1)).lost).toEqual([lost]);
  await cluster.s3('a1', 'DELETE', '/test/large');
  await cluster.cli('rejoin --pile b --yes');
  expect([(await buckets()).test.damage, (await cluster.cli('verify')).mismatches]).toEqual([null, 0]);
});
