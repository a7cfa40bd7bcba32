import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { backUp, backUpNode, Written } from '../support/backups.js';
import { type RealCluster, startCluster } from '../support/real-cluster.js';
import { healthy, loseData, nodeStatus, storeBulk } from '../support/redundancy.js';

const storeOf = (cluster: RealCluster, node: string) =>
  expect.poll(async () => (await nodeStatus(cluster, node)).store);

async function start(shape = {}) {
  const cluster = await startCluster(shape);
  await cluster.cli('volume create disk --size 1GiB');
  const written = new Written(cluster);
  await written.put('a1');
  await written.write('a1');
  return { cluster, written };
}

/** Runs the commands that a text quotes, in order. */
async function follow(cluster: RealCluster, text: string) {
  for (const [, line] of text.matchAll(/"pilebridge ([^"]+)"/g)) {
    const [, wiped] = /^wipe --pile (\w+)/.exec(line) ?? [];
    if (wiped) await cluster.kill({ node: `${wiped}1` });
    await cluster.cli(`${line} --yes`);
  }
}

test('with redundancy a restored node is rebuilt in place, and a restored pile from the other', async () => {
  const { cluster, written } = await start({ redundancy: ['mirror-3', 'block-4-2'] });
  for (const nodes of [
    ['a1', 'b2'],
    ['a1', 'a2', 'a3'],
  ]) {
    const restores = [];
    for (const node of nodes) restores.push(await backUpNode(cluster, node));
    await written.put('b1');
    await written.write('b1', 0);
    for (const restore of restores) await restore();
    for (const node of nodes) await cluster.start({ node });
    await healthy(cluster);
    const reasons = (await cluster.cli('history')).entries.map(({ reason }) => reason).join();
    for (const node of nodes) expect(reasons).toContain(`the store of node ${node} is rolled back`);
    expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0, unchecked: 0 });
  }
  await cluster.cli('failover --pile b --yes');
  await written.verify('a1');
});

test('a store that is over half full is refilled', async () => {
  const cluster = await startCluster({ set: { capacity: '96MiB' } });
  const verify = await storeBulk(cluster, 30);
  const restore = await backUpNode(cluster, 'b1');
  await new Written(cluster).put('a1');
  await restore();
  await cluster.start({ node: 'b1' });
  await cluster.cli('failover --pile b --yes');
  await cluster.cli('rejoin --pile b --yes');
  await cluster.cli('failover --pile a --yes');
  await verify('b1');
});

test('a force recovery uses what a rolled-back store has, and no older copy of it passes afterwards', async () => {
  const { cluster, written } = await start();
  const restore = await backUpNode(cluster, 'b1');
  await cluster.s3('a1', 'PUT', '/test/lost', Buffer.from('lost'));
  await restore();
  await cluster.start({ node: 'b1' });
  await storeOf(cluster, 'b1').toBe('rolled-back');
  await cluster.kill({ pile: 'a' });
  expect((await cluster.cli('recover --pile b', 3)).error.message).toContain('rolled back');
  await cluster.cli('failover --pile a --force --yes');
  await written.verify('b1');
  expect((await cluster.s3('b1', 'GET', '/test/lost')).status).toBe(404);
  await written.put('b1');

  await restore();
  await cluster.start({ node: 'b1' });
  await storeOf(cluster, 'b1').toBe('rolled-back');
  expect((await cluster.cli('status', 6)).problems.join()).toContain('from before the last force recovery');
});

test('a backup from before a refill serves nothing, also while its etcd is down, until it is forced', async () => {
  const { cluster, written } = await start();
  await cluster.cli('failover --pile a --yes');
  const restore = await backUpNode(cluster, 'b1');
  await cluster.cli('rejoin --pile a --yes');
  await cluster.cli('failover --pile b --yes');
  await loseData(cluster, 'b1');
  await cluster.cli('rejoin --pile b --yes');
  await cluster.kill({ etcd: 'b' });
  await restore();
  await cluster.start({ node: 'b1' });
  expect((await cluster.admin('b1', '/serving')).status).toBe(503);
  await cluster.start({ etcd: 'b' });
  await storeOf(cluster, 'b1').toBe('foreign');

  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes', 3);
  await cluster.cli('recover --pile b --force --yes');
  await written.verify('b1');
});

test('a host that is restored to before a force recovery is the side to wipe', async () => {
  const { cluster, written } = await start();
  await cluster.cli('failover --pile a --yes');
  const restores = [
    await backUpNode(cluster, 'b1'),
    await backUp(cluster, { etcd: 'b' }, cluster.piles[1].etcd[0].dataDir),
  ];
  await cluster.kill({ node: 'b1' });
  await follow(cluster, '"pilebridge recover --pile a --force" "pilebridge wipe --pile b"');
  await cluster.start({ node: 'b1' });
  await cluster.cli('rejoin --pile b --yes');
  await written.put('a1');
  for (const restore of restores) await restore();
  await cluster.start({ pile: 'b' });
  const { hint } = (await cluster.cli('status', 6)).error;
  await cluster.kill({ node: 'a1' });
  expect((await cluster.cli('wipe --pile a --yes', 3)).error.message).toContain('from a backup');
  await cluster.start({ node: 'a1' });
  await follow(cluster, hint);
  await cluster.start({ node: 'b1' });
  await cluster.cli('rejoin --pile b --yes');
  await written.verify('b1');
});

test('the only pile in sync is not trusted after a restore, if a stopped pile remembers it', async () => {
  const { cluster, written } = await start();
  const restore = await backUpNode(cluster, 'a1');
  await written.put('a1');
  await cluster.cli('takedown --pile b --yes');
  await cluster.kill({ node: 'b1' });
  await restore();
  await cluster.start({ node: 'a1' });
  expect((await cluster.cli('wipe --pile b --yes', 3)).error.message).toContain('node b1 remembers a later state');
  expect((await cluster.s3('a1', 'PUT', '/test/forked', Buffer.from('x'))).status).toBe(200);

  await cluster.start({ node: 'b1' });
  await expect.poll(cluster.health).toBe('split-brain');
  await cluster.cli('rejoin --pile b --yes', 3);
  await follow(cluster, (await cluster.cli('status', 6)).error.hint.split('To keep that')[0]);
  await cluster.start({ node: 'a1' });
  await cluster.cli('rejoin --pile a --yes');
  await written.verify('b1');
});

test('a host that is restored with its etcd, and serves alone, is a split brain', async () => {
  const { cluster, written } = await start();
  await cluster.cli('failover --pile b --yes');
  const restores = [
    await backUpNode(cluster, 'a1'),
    await backUp(cluster, { etcd: 'a' }, cluster.piles[0].etcd[0].dataDir),
  ];
  await cluster.cli('rejoin --pile b --yes');
  await written.put('a1');
  await cluster.kill({ pile: 'b' });
  for (const restore of restores) await restore();
  await cluster.start({ pile: 'a' });
  expect((await cluster.s3('a1', 'PUT', '/test/forked', Buffer.from('x'))).status).toBe(200);
  await new Written(cluster).write('a1', 2 ** 29);

  await cluster.start({ pile: 'b' });
  await expect.poll(cluster.health).toBe('split-brain');
  // A tablet that ran on would close that region, in the log of pile b too.
  await expect
    .poll(async () => (await cluster.report('a1')).tablets.filter(({ generation }) => generation))
    .toEqual([]);
  await follow(cluster, (await cluster.cli('status', 6)).error.hint.split('To keep that')[0]);
  await cluster.start({ node: 'a1' });
  await cluster.cli('rejoin --pile a --yes');
  await cluster.cli('failover --pile b --yes');
  await written.verify('a1');
});

test('a restored node that served with one that had been down is a split brain, and forcing keeps what they took', async () => {
  const { cluster, written } = await start({ redundancy: ['mirror-3', 'none'] });
  await cluster.cli('failover --pile b --yes');
  await cluster.kill({ pile: 'b' });
  await cluster.kill({ node: 'a1' });
  const restore = await backUpNode(cluster, 'a2');
  await expect.poll(async () => (await cluster.s3('a2', 'PUT', '/test/lost', Buffer.from('x'))).status).toBe(200);
  // Until a3 has heard of that write in a heartbeat, and saved it.
  await sleep(1500);
  await cluster.kill({ node: 'a3' });
  await restore();
  for (const node of ['a1', 'a2']) await cluster.start({ node });
  await expect.poll(async () => (await cluster.admin('a1', '/serving')).status).toBe(200);
  await written.put('a1');

  await cluster.start({ node: 'a3' });
  for (const node of ['a1', 'a2']) await storeOf(cluster, node).toBe('rolled-back');
  expect((await cluster.cli('status', 6)).error.hint).toContain('"pilebridge recover --pile a --force"');
  await cluster.cli('recover --pile a --force --yes');
  await expect.poll(async () => (await cluster.operator.status()).status.problems.join()).not.toMatch(/node a/i);
  await cluster.kill({ node: 'a1' });
  await written.verify('a3');
  expect((await cluster.s3('a3', 'GET', '/test/lost')).status).toBe(404);
});

test('a command that reaches both piles refuses a restored one that the other cannot reach', async () => {
  const { cluster, written } = await start({ faults: true });
  const restore = await backUpNode(cluster, 'b1');
  await written.put('a1');
  await cluster.isolate('b');
  await restore();
  await cluster.start({ node: 'b1' });
  expect((await cluster.cli('failover --pile a --yes', 3)).error.message).toContain('node a1 remembers a later state');
  await storeOf(cluster, 'b1').toBe('rolled-back');
});
