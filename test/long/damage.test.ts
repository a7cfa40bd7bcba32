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
