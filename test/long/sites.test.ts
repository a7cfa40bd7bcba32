import { cpSync, renameSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { LocalCluster } from '../../dist/dev/local-cluster.js';
import { attach } from '../support/background.js';
import { changeSites } from '../support/changing-sites.js';
import { follow } from '../support/hints.js';
import { FUA, NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { prepareCluster, type RealCluster, scratch, startCluster, Workload } from '../support/real-cluster.js';
import { healthy, storeBulk } from '../support/redundancy.js';
import { dropPile, keepFile, pileIn, readFile, rewrite, VolumeLoad } from '../support/sites.js';

const pidOf = async (cluster: RealCluster, node: string) =>
  (await cluster.cli('dev status')).piles.flatMap(({ nodes }) => nodes).find(({ name }) => name === node).pid;

/** Hosts for pile b at other addresses. Both cluster files then name them. */
async function newSiteB(cluster: RealCluster, shape = {}) {
  const site = await prepareCluster(shape);
  const entry = pileIn(readFile(site.config), 'b');
  rewrite(cluster, (file) => (file.piles = [...file.piles.filter(({ name }) => name !== 'b'), entry]));
  cpSync(cluster.config, site.config);
  return site;
}

/** Starts the old pile b again with the file that it had, and shows that it serves nothing and harms nothing. */
async function bringBack(cluster: RealCluster, oldFile: string) {
  const current = keepFile(cluster, 'current.yaml');
  const { generation } = await cluster.cli('status');
  cpSync(oldFile, cluster.config);
  await cluster.start({ pile: 'b' });
  cpSync(current, cluster.config);
  await expect.poll(async () => (await cluster.report('b1')).removed).toEqual(expect.any(String));
  for (const method of ['GET', 'PUT']) expect((await cluster.s3('b1', method, '/test/bulk0')).status).toBe(503);
  for (const path of ['/health', '/primary']) expect((await cluster.admin('b1', path)).status).toBe(503);
  for (const file of [cluster.config, oldFile])
    await expect.poll(() => cluster.cli('status', 0, file)).toMatchObject({ problems: [], generation });
  expect(String((await cluster.admin('a1', '/metrics')).body)).toContain('pilebridge_split_brain 0');
}

test('piles come and go while the leading controller is killed after each commit', async () => {
  const cluster = await startCluster({ piles: 1 });
  let [killedAt, kills] = [0, 0];
  const change = async (line: string) => {
    await expect.poll(() => cluster.cli(`${line} --yes --no-wait`).catch(String)).toHaveProperty('generation');
    for (;;) {
      const { generation, piles } = await cluster.cli('status');
      const leader = piles.find(({ state }) => /PRIMARY|PROMOTED/.test(state));
      const controller = leader.nodes.find((node) => node.controller)?.name;
      if (generation > killedAt && controller) {
        [killedAt, kills] = [generation, kills + 1];
        await cluster.kill({ node: controller });
        await cluster.start({ node: controller });
      } else if (generation === killedAt && piles.every(({ state }) => /^(PRIMARY|SYNC|DISC)/.test(state))) {
        const [, pile] = /^takedown --pile (\w)/.exec(line) ?? [];
        if (!pile || piles.some(({ name, state }) => name === pile && state === 'DISCONNECTED')) return;
      }
    }
  };
  const { loseThird } = await changeSites(cluster, change);
  expect(kills).toBeGreaterThan(12);
  await healthy(cluster);
  await loseThird();
});

test('a lost site is rebuilt at new addresses while the survivor runs on, and the old one then harms nothing', async () => {
  const cluster = await startCluster({ witness: true });
  const check = await storeBulk(cluster, 3);
  await cluster.cli('volume create disk --size 1GiB');
  await cluster.cli('switchover --new-primary b --yes');
  await cluster.kill({ pile: 'b' });
  await cluster.cli('recover --pile a --force --yes');
  const [objects, volume, pid, oldFile] = [
    new Workload(cluster),
    new VolumeLoad(cluster),
    await pidOf(cluster, 'a1'),
    keepFile(cluster),
  ];
  await Promise.all([objects.start('a1'), volume.start('a1')]);

  const site = await newSiteB(cluster, { redundancy: ['mirror-2'] });
  expect((await cluster.cli('config apply --yes', 4)).error.message).toContain('the etcd of pile b');
  await site.start({ pile: 'b' });
  await follow((await cluster.cli(`rejoin --pile b --yes --config ${cluster.config}`, 3)).error.hint);
  await cluster.cli('rejoin --pile b --yes', 0, oldFile);
  await healthy(cluster);
  await bringBack(cluster, oldFile);
  await Promise.all([objects.stop(), volume.stop()]);
  expect([await pidOf(cluster, 'a1'), ...objects.failures, ...volume.failures]).toEqual([pid]);

  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes', 0, oldFile);
  cluster.piles[1] = site.piles[1];
  await Promise.all([check('b1'), objects.verify('b2'), volume.verify('b2')]);
});

test('a removed pile that has served alone harms nothing, also once its name is used again', async () => {
  const cluster = await startCluster();
  const check = await storeBulk(cluster, 2);
  const oldFile = keepFile(cluster);
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  await cluster.kill({ pile: 'b' });
  await cluster.start({ pile: 'a' });
  await cluster.cli('failover --pile b --yes');
  dropPile(cluster, 'b');
  await cluster.cli('config apply --yes');
  await bringBack(cluster, oldFile);
  expect((await cluster.cli('config apply --yes', 3, oldFile)).error.message).toContain('is not empty');

  const site = await newSiteB(cluster);
  await site.start({ pile: 'b' });
  await cluster.cli('config apply --yes');
  await cluster.cli('rejoin --pile b --yes');
  await cluster.kill({ pile: 'b' });
  await bringBack(cluster, oldFile);
  await cluster.cli('switchover --new-primary b --yes');
  await check('a1');
});

test('a removed pile is added again after a wipe, and as the only copy left it can be forced', async () => {
  const cluster = await startCluster({ witness: true });
  const check = await storeBulk(cluster, 2);
  const oldFile = keepFile(cluster);
  const remove = async () => {
    await cluster.cli('takedown --pile b --yes');
    dropPile(cluster, 'b');
    await cluster.cli('config apply --yes');
    await expect.poll(async () => (await cluster.report('b1')).removed).toContain('has been removed');
    await cluster.kill({ node: 'b1' });
    cpSync(oldFile, cluster.config);
  };
  await remove();
  await follow((await cluster.cli(`config apply --yes --config ${oldFile}`, 3)).error.hint);
  await cluster.cli('config apply --yes');
  await cluster.start({ node: 'b1' });
  await cluster.cli('rejoin --pile b --yes');
  await healthy(cluster);

  await remove();
  await cluster.kill({ pile: 'a' });
  await cluster.start({ node: 'b1' });
  expect((await cluster.s3('b1', 'GET', '/test/bulk0')).status).toBe(503);
  await cluster.cli('failover --pile a --yes', 3);
  await cluster.cli('recover --pile b --force --yes');
  await check('b1');

  // The side that removed it is back, with older data.
  await cluster.start({ pile: 'a' });
  const { hint } = (await cluster.cli('status', 6)).error;
  expect(hint).toContain('To keep the data of pile b, stop the nodes of a and run "pilebridge wipe --pile a"');
  await check('b1');
  await cluster.kill({ node: 'a1' });
  await cluster.cli('wipe --pile a --yes');
  await cluster.start({ node: 'a1' });
  await cluster.cli('rejoin --pile a --yes');
  await healthy(cluster);
});

test('the etcd of a pile that serves moves only if the old one is gone', async () => {
  const cluster = await startCluster();
  const check = await storeBulk(cluster, 1);
  const site = await prepareCluster();
  await site.start({ etcd: 'b' });
  rewrite(cluster, (file) => (pileIn(file, 'b').etcd = pileIn(readFile(site.config), 'b').etcd));
  expect((await cluster.cli('config apply --yes', 3)).error.message).toMatch(/empty|two etcd/);
  await cluster.kill({ node: 'b1' });
  await cluster.start({ node: 'b1' });
  await expect.poll(async () => (await cluster.cli('config apply --yes', 3)).error.message).toContain('two etcd');
  await cluster.kill({ etcd: 'b' });
  await cluster.cli('config apply --yes');
  await expect.poll(async () => (await cluster.cli('status')).problems).toEqual([]);
  await cluster.cli('switchover --new-primary b --yes');
  await check('a1');
});

test.each([
  ['is lost with the etcd', 'newest'],
  ['is restored from before the other was left out', 'middle'],
])('a pile of two whose complete node %s serves only when forced, from the newest copy', async (mishap, expected) => {
  const cluster = await startCluster({ piles: 1, redundancy: ['mirror-2'], set: { lagTimeout: '1s' } });
  const { dataDir } = cluster.node('a1');
  const put = (node: string, value: string) =>
    expect.poll(async () => (await cluster.s3(node, 'PUT', '/test/key', Buffer.from(value))).status).toBe(200);
  await put('a1', 'oldest');
  await cluster.kill({ node: 'a1' });
  cpSync(dataDir, `${dataDir}.backup`, { recursive: true });
  await cluster.start({ node: 'a1' });
  await healthy(cluster);
  await put('a1', 'middle');
  await sleep(1500);
  if (mishap.includes('restored')) await cluster.kill({ node: 'a2' });
  await put('a1', 'newest');
  await cluster.kill({ pile: 'a' });
  rmSync(dataDir, { recursive: true });
  if (mishap.includes('restored')) renameSync(`${dataDir}.backup`, dataDir);
  else rmSync(cluster.piles[0].etcd[0].dataDir, { recursive: true });
  await cluster.start({ etcd: 'a' });
  await cluster.start({ node: 'a2' });
  await cluster.start({ node: 'a1' });
  await expect.poll(() => cluster.cli('status')).toMatchObject({ next: 'pilebridge recover --pile a' });
  await cluster.cli('recover --pile a --force --yes');
  await healthy(cluster);
  expect(String((await cluster.s3('a1', 'GET', '/test/key')).body)).toBe(expected);
});

test('attach and a hook follow to a pile that their file lacks, behind TLS', async () => {
  const dir = scratch();
  await LocalCluster.up(dir, { piles: 1, secure: true }, console.error);
  const cluster = await prepareCluster({}, dir);
  await cluster.cli('volume create disk --size 1GiB');
  const attached = await attach(cluster, `disk --socket ${scratch()}/nbd`);
  const client = await NbdClient.open(attached.uri, '');
  const [roles, stop] = [[], new AbortController()];
  const hooked = (async () => {
    for await (const { role } of cluster.operator.hook('a', 'true', { signal: stop.signal })) roles.push(role);
  })();
  await client.must(WRITE, 0, Buffer.alloc(4096, 'first'), FUA);

  for (const line of ['dev add-pile', 'config apply --yes', 'rejoin --pile b --yes']) await cluster.cli(line);
  await healthy(cluster);
  await cluster.cli('takedown --pile a --yes');
  await cluster.kill({ pile: 'a' });
  expect(await client.must(READ, 0, 4096)).toEqual(Buffer.alloc(4096, 'first'));
  expect(attached.nodes().at(-1)).toBe('b1');
  await cluster.start({ etcd: 'a' });
  await expect.poll(() => [roles[0], roles.at(-1)]).toEqual(['primary', 'disconnected']);
  const overviews = cluster.operator.watch(stop.signal);
  await expect
    .poll(async () => (await overviews.next()).value.status?.piles[1])
    .toMatchObject({ name: 'b', state: 'PRIMARY', nodes: [{ up: true }] });
  stop.abort();
  await Promise.all([hooked, overviews.return(null)]);
});

test('a pile that is added to a cluster with routes can be cut off like any other', async () => {
  const cluster = await startCluster({ piles: 1, faults: true });
  for (const line of ['dev add-pile', 'config apply --yes', 'rejoin --pile b --yes']) await cluster.cli(line);
  await cluster.isolate('b');
  await expect.poll(async () => (await cluster.report('a1')).unreachable).toEqual(['b1']);
});

test('a cluster grows to eight piles', async () => {
  const cluster = await startCluster({ piles: 6 });
  const check = await storeBulk(cluster, 1);
  await cluster.cli('dev add-pile');
  await cluster.cli('dev add-pile');
  expect((await cluster.cli('dev add-pile', 2)).error.message).toContain('at most 8');
  await cluster.cli('config apply --yes');
  await cluster.learnNodes();
  for (const pile of 'gh') await cluster.cli(`rejoin --pile ${pile} --yes`);
  await healthy(cluster);
  for (const pile of 'abcdefg') await cluster.kill({ pile });
  await cluster.cli(`failover ${[...'abcdefg'].map((pile) => `--pile ${pile}`).join(' ')} --yes`);
  await check('h1');
});

test('one pile becomes three, loses its first and changes a redundancy, and no request fails', async () => {
  const cluster = await startCluster({ piles: 1 });
  await expect.poll(cluster.health).toBe('ok');
  const plans = [];
  const { failures, firstFile, fileWithA, loseThird } = await changeSites(cluster, async (line) =>
    plans.push(await cluster.cli(`${line} --yes`)),
  );
  expect(failures).toEqual([]);
  expect(plans.filter(({ differences }) => differences)).toMatchObject([
    { piles: [{ state: 'PRIMARY' }, { name: 'b', state: 'DISCONNECTED' }], warnings: [] },
    { differences: [expect.stringMatching(/^Add pile c/), 'Add node c1 to pile c'] },
    { differences: ['Remove pile a, with node a1'], warnings: [expect.stringContaining('pile a is dropped')] },
    { warnings: [expect.stringContaining('pile b is dropped and erased')] },
  ]);

  // Pile a still runs, and the oldest file names nothing else.
  await expect.poll(async () => String((await cluster.s3('a1', 'GET', '/test')).body)).toContain('has been removed');
  expect((await cluster.admin('a1', '/health')).status).toBe(503);
  for (const file of [cluster.config, fileWithA, firstFile]) {
    await expect
      .poll(() => cluster.cli('status', 0, file))
      .toMatchObject({ health: 'ok', piles: [{ name: 'b' }, { name: 'c' }] });
  }
  expect((await cluster.cli('config apply --yes', 3, firstFile)).error.message).toContain('lacks pile b');
  expect((await cluster.cli('config apply --yes', 3, fileWithA)).error.message).toContain('redundancy of pile b');
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0, unchecked: 0 });
  await loseThird();
});
