import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { folderBytes, type RealCluster, startCluster, Workload } from '../support/real-cluster.js';
import { healthy, jobsOf, loseData, nodeStatus, SEVEN_EACH, storeBulk } from '../support/redundancy.js';

const controllerOf = async (cluster: RealCluster, pile: string) =>
  (await cluster.operator.status()).status.piles
    .find(({ name }) => name === pile)
    .nodes.find(({ controller }) => controller).name;

test('killing or freezing each of the fourteen nodes under load fails no request', async () => {
  const cluster = await startCluster(SEVEN_EACH);
  const load = new Workload(cluster);
  for (const [index, { name: node }] of cluster.piles.flatMap(({ nodes }) => nodes).entries()) {
    await load.start(...['a1', 'a2', 'b1', 'b2'].filter((name) => name !== node));
    for (const frozen of index % 2 ? [true, false] : [false, true]) {
      await (frozen ? cluster.signal({ node }, 'SIGSTOP') : cluster.kill({ node }));
      await load.progress(40);
      await (frozen ? cluster.signal({ node }, 'SIGCONT') : cluster.start({ node }));
      await healthy(cluster);
    }
    await load.stop();
    expect(load.failures, node).toEqual([]);
  }
  await load.verify('a1');
  expect(await cluster.operator.verify()).toMatchObject({ mismatches: 0, unchecked: 0 });
});

test('failover and rejoin work in both directions with a node down in each pile, and one that dies in the sync', async () => {
  const cluster = await startCluster(SEVEN_EACH);
  const { operator } = cluster;
  const load = new Workload(cluster);
  const checks = [await storeBulk(cluster, 8), (node: string) => load.verify(node)];
  for (const [lost, kept] of ['ab', 'ba']) {
    await load.start(`${kept}1`);
    await cluster.kill({ node: `${kept}5` });
    await cluster.kill({ pile: lost });
    await operator.change({ kind: 'failover', piles: [lost] });
    await load.progress();
    checks.push(await storeBulk(cluster, 8, `without-${lost}`, `${kept}1`));
    await cluster.start({ pile: lost });
    if (lost === 'a') await cluster.kill({ node: 'a6' });
    else await operator.controlRepair({ state: 'paused' });
    await operator.change({ kind: 'rejoin', pile: lost }, { wait: false });
    if (lost === 'b') {
      await expect.poll(async () => (await operator.status()).status.piles[1].submode).toContain('DATA');
      await cluster.kill({ node: 'b6' });
      await operator.controlRepair({ state: 'running' });
    }
    await operator.change({ kind: 'rejoin', pile: lost });
    await load.stop();
    await operator.change({ kind: 'switchover', newPrimary: lost });
    for (const check of checks) await check(`${lost}1`);
    for (const node of [`${kept}5`, `${lost}6`]) await cluster.start({ node });
    await healthy(cluster);
    expect(await operator.verify()).toMatchObject({ mismatches: 0, unchecked: 0 });
  }
});

test.each(['a3', 'b3'])('after a short absence %s receives at most 1.2 times what it missed', async (node) => {
  const cluster = await startCluster(SEVEN_EACH);
  await storeBulk(cluster, 16);
  const used = () => folderBytes(cluster.node(node).dataDir);
  // A put is answered before its last copy has landed.
  await expect.poll(() => cluster.operator.verify()).toMatchObject({ mismatches: 0, unchecked: 0 });
  const before = used();
  await cluster.kill({ node });
  await storeBulk(cluster, 8, 'missed');
  await cluster.start({ node });
  await healthy(cluster);
  const copied = (await jobsOf(cluster, 'catch-up')).reduce(
    (total, job) => total + (job.subject === node ? job.copiedBytes : 0),
    0,
  );
  expect(used() - before).toBeGreaterThanOrEqual(copied);
  expect(copied).toBeGreaterThan(0);
  expect(used() - before).toBeLessThan(1.2 * copied);
  // Its groups hold half as much of the new objects as of the old, since each takes its turn.
  expect(used() - before).toBeLessThan(1.2 * (before / 2));
  expect(await cluster.operator.verify()).toMatchObject({ mismatches: 0, unchecked: 0 });
});

test.each(
  ['a', 'b'].flatMap((pile) =>
    ['nothing', 'the repairing node', 'a source', 'the target', 'a full target'].map((trouble) => [pile, trouble]),
  ),
)(
  'in pile %s a lost disk is rebuilt despite %s, and then another node and the other pile may go',
  async (pile, trouble) => {
    const cluster = await startCluster(SEVEN_EACH);
    const { operator } = cluster;
    const other = pile === 'a' ? 'b' : 'a';
    const check = await storeBulk(cluster, trouble === 'a full target' ? 90 : 30);
    const controller = await controllerOf(cluster, pile);
    const [reader, target, source, last] = [1, 2, 3, 4, 5]
      .map((number) => pile + number)
      .filter((name) => name !== controller);
    if (trouble === 'a full target') {
      const file = parse(readFileSync(cluster.config, 'utf8'));
      file.piles.flatMap(({ nodes }) => nodes).find(({ name }) => name === target).capacity = '32MiB';
      writeFileSync(cluster.config, stringify(file));
    } else await operator.controlRepair({ bytesPerSecond: 1 << 20 });
    await loseData(cluster, target);

    const victim = { 'the repairing node': controller, 'a source': source, 'the target': target }[trouble];
    const copied = async () => (await jobsOf(cluster, 'repair')).at(-1)?.copiedBytes ?? 0;
    await expect.poll(copied).toBeGreaterThan(3_000_000);
    if (victim) await cluster.kill({ node: victim });
    await operator.controlRepair({ bytesPerSecond: null });
    // Without a source the repair goes on, from the other pile if need be.
    if (victim && victim !== source) await cluster.start({ node: victim });
    const rebuilding = async () =>
      (await operator.status()).status.piles.flatMap(({ nodes }) => nodes).filter((node) => node.incompleteDisks > 0);
    await expect.poll(rebuilding, { interval: 400, timeout: 90_000 }).toEqual([]);
    if (victim === source) await cluster.start({ node: source });
    await healthy(cluster);
    if (trouble === 'a full target')
      expect((await operator.history()).map(({ reason }) => reason).join()).toContain(`node ${target} is full`);

    await cluster.kill({ node: last });
    await cluster.kill({ pile: other });
    await operator.change({ kind: 'failover', piles: [other] });
    await check(reader);
  },
);

test('a pile that has lost two of three copies, with no other pile left, serves what it has only when forced', async () => {
  const cluster = await startCluster({ nodes: 3, redundancy: ['mirror-3'] });
  const check = await storeBulk(cluster, 4);
  await cluster.operator.change({ kind: 'failover', piles: ['b'] });
  await cluster.kill({ pile: 'b' });
  await cluster.kill({ node: 'a3' });
  for (const node of ['a2', 'a3']) await loseData(cluster, node);
  expect((await cluster.cli('status')).health).toBe('unavailable');
  await cluster.cli('recover --pile a --force --yes');
  await check('a1');
  await expect
    .poll(
      async () => (await nodeStatus(cluster, 'a2')).incompleteDisks + (await nodeStatus(cluster, 'a3')).incompleteDisks,
    )
    .toBe(0);
  await cluster.kill({ node: 'a1' });
  await check('a2');
});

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
});
