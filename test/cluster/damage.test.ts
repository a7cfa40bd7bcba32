import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Buckets } from '../../dist/operator/index.js';
import { SUBMODES } from '../../dist/piles/states.js';
import { clientOf, flip } from '../support/damaged-cluster.js';
import { FUA, NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { dying, run, startCluster } from '../support/real-cluster.js';

const EIO = 5;

test('a flipped bit stops only its own bucket or volume, and each has a way out', async () => {
  const cluster = await startCluster();
  const { put, get, problems, buckets, restart } = clientOf(cluster);
  for (const bucket of ['rescued', 'salvaged', 'deleted']) await put(`/${bucket}`, '');
  await put('/rescued/b-has-this');
  const { uri } = await cluster.cli('volume create disk --size 1GiB');
  await cluster.cli('volume create rotten --size 1GiB');
  await cluster.cli('takedown --pile b --yes');
  await cluster.kill({ node: 'b1' });

  const [data, rot, payload] = [randomBytes(4096), randomBytes(4096), randomBytes(1000)];
  await (await NbdClient.open(uri, 'rotten')).must(WRITE, 8192, rot, FUA);
  await expect
    .poll(async () => (await cluster.operator.status()).status.volumes.map((one) => one.openRegions))
    .toEqual([0, 0]);
  await (await NbdClient.open(uri, 'disk')).must(WRITE, 0, data, FUA);
  for (const path of ['/salvaged/before', '/salvaged/unlucky', '/salvaged/after', '/deleted/doomed', '/test/sound'])
    await put(path);
  await put('/test/r%C3%B6tten', payload);
  await put('/test/last');
  for (const bytes of ['b-has-this', 'unlucky', 'doomed', payload, Buffer.from('\x93\xa4open\x00', 'latin1')])
    flip(cluster, 'a1', bytes);
  flip(cluster, 'a1', rot, 'volumes');
  await restart('a1');

  await expect.poll(problems).toMatch(/bucket salvaged is stopped.*pilebridge bucket salvage salvaged/);
  await expect.poll(problems).toMatch(/volume disk is stopped.*pilebridge volume salvage disk/);
  expect([await get('a1', '/test/sound'), await get('a1', '/rescued/b-has-this')]).toEqual(['/TEST/SOUND', 500]);
  expect((await buckets()).salvaged).toEqual({
    name: 'salvaged',
    objects: null,
    versions: null,
    bytes: null,
    uploadBytes: null,
    quota: null,
    damage: expect.stringContaining('stopped'),
  });
  await cluster.start({ node: 'b1' });
  await expect.poll(() => get('a1', '/rescued/b-has-this')).toBe('/RESCUED/B-HAS-THIS');

  await cluster.cli('bucket delete deleted --yes', 3);
  await cluster.cli('bucket delete test --yes', 3);
  await cluster.cli('bucket delete deleted --force', 2);
  expect(await cluster.cli('bucket delete deleted --force --yes')).toMatchObject({ changed: true });
  expect(await cluster.cli('bucket delete deleted --force --yes')).toMatchObject({ changed: false });

  const lost = [
    'bucket salvaged is stopped',
    'in bucket test, key "rötten" is lost',
    'in volume rotten, the 4096 bytes at offset 8192 are lost',
    'volume disk is stopped',
  ];
  const naming = expect.arrayContaining(lost.map((loss) => expect.stringContaining(loss)));
  expect((await cluster.cli('rejoin --pile b --yes', 1)).lost).toEqual(naming);
  expect(await cluster.states()).toBe('PRIMARY NOT_SYNCHRONIZED');
  expect((await cluster.cli('rejoin --pile b --yes --accept-loss')).lost).toEqual(naming);
  await cluster.cli('switchover --new-primary b --yes');
  expect((await cluster.report('b1')).config.piles.map(({ passedLoss }) => passedLoss)).toEqual([undefined, true]);
  expect([await get('b1', '/salvaged/before'), await get('b1', '/test/r%C3%B6tten')]).toEqual([500, 500]);
  const rotten = await NbdClient.open(cluster.node('b1').nbd, 'rotten');
  expect((await rotten.request(READ, 8192, 4096)).errno).toBe(EIO);
  expect((await cluster.cli('volume list')).volumes[0].damage).toContain('stopped');

  await cluster.cli('bucket salvage salvaged', 2);
  const plan = await cluster.cli('bucket salvage salvaged --dry-run');
  expect([plan.lost.length > 0, await get('b1', '/salvaged/after')]).toEqual([true, 500]);
  expect(await cluster.cli('bucket salvage salvaged --yes')).toEqual(plan);
  expect(await cluster.cli('bucket salvage salvaged --yes')).toMatchObject({ changed: false, lost: [] });
  const outdated = (await Buckets.connect(cluster.operator.spec)).salvage('salvaged', { plan: plan.plan });
  await expect(outdated).rejects.toMatchObject({ code: 'REFUSED', message: expect.stringContaining('since the plan') });
  expect(await cluster.cli('volume salvage disk --yes')).toMatchObject({ changed: true });
  await rotten.must(WRITE, 8192, rot, FUA);
  await cluster.s3('b1', 'DELETE', '/test/r%C3%B6tten');
  await cluster.cli('switchover --new-primary a --yes');
  expect(await Promise.all(['before', 'unlucky', 'after'].map((key) => get('a1', `/salvaged/${key}`)))).toEqual([
    '/SALVAGED/BEFORE',
    404,
    '/SALVAGED/AFTER',
  ]);
  expect((await (await NbdClient.open(uri, 'disk')).must(READ, 0, 4096)).equals(data)).toBe(true);
  await expect.poll(problems).toBe('');
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0 });
  expect((await buckets()).test).toEqual({
    name: 'test',
    objects: 2,
    versions: 2,
    bytes: 21,
    uploadBytes: 0,
    quota: null,
    damage: null,
  });
  expect(readFileSync(join(cluster.dir, 'logs', 'a1.log'), 'utf8')).not.toContain('collection failed');
});

test('in a pile forced in the middle of a sync only the key that lacks data fails, and no id is drawn twice', async () => {
  const cluster = await startCluster();
  const { put, get, problems, buckets, restart } = clientOf(cluster);
  for (const path of ['/test/untouched', '/test/key']) await put(path);
  await cluster.operator.change({ kind: 'failover', piles: ['b'] });
  await put('/dead', '');
  await cluster.s3('a1', 'DELETE', '/dead');
  await put('/unknown', '');
  // Enough to have the old blob collected, and its space given back.
  await put('/test/key', Buffer.alloc(1_000_000));
  await put('/test/key', 'new');
  await expect.poll(async () => (await cluster.report('a1')).usage.usedBytes).toBeLessThan(500_000);

  await cluster.kill({ node: 'a1' });
  await run(['dev', 'start', '--node', 'a1', '--dir', cluster.dir], {
    ...dying(1, cluster.dir),
    ONLY_REASON: `finished the stage ${SUBMODES[1]}`,
  });
  await expect.poll(async () => (await cluster.admin('a1', '/serving')).status).toBe(200);
  await cluster.operator.change({ kind: 'rejoin', pile: 'b' }, { wait: false });
  await expect.poll(async () => (await cluster.report('b1')).config.groups[0].sides[1].submode).toBe(SUBMODES[2]);
  await cluster.kill({ pile: 'a' });

  expect((await cluster.cli('recover --pile b --force --yes')).warnings.join()).toContain('middle of a sync');
  expect([await get('b1', '/test/untouched'), await get('b1', '/test/key')]).toEqual(['/TEST/UNTOUCHED', 500]);
  await restart('b1');
  await expect.poll(problems).toContain('In bucket test, no sound copy is left of key "key"');
  expect((await buckets()).test.damage).toContain('key "key"');
  expect((await cluster.cli('verify', 1)).details).toEqual(['in bucket test, key "key" is lost']);
  for (const path of ['/test/key', '/new', '/new/key'])
    expect((await cluster.s3('b1', 'PUT', path, Buffer.from(path === '/new' ? '' : 'fresh'))).status).toBe(200);
  expect([await get('b1', '/new/key'), (await buckets()).test.damage]).toEqual(['fresh', null]);
});
