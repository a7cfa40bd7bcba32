import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parse, stringify } from 'yaml';
import { CLI_PATH } from '../../dist/dev/members.js';
import { mapLimited } from '../../dist/runtime/tasks.js';
import { folderBytes, type RealCluster, startCluster, Workload } from '../support/real-cluster.js';
import { storeBulk } from '../support/redundancy.js';

/** Writes a node into the cluster file, on ports of the cluster's block that it leaves unused, and starts it. */
function addNode(cluster: RealCluster, pile: number, name: string) {
  const file = parse(readFileSync(cluster.config, 'utf8'));
  const address = (offset: number) =>
    `127.0.0.1:${Number(new URL(cluster.node('a1').s3).port) + 100 + 10 * pile + offset}`;
  file.piles[pile].nodes.push({
    name,
    dataDir: join(cluster.dir, name),
    interconnect: address(0),
    s3: address(1),
    admin: address(2),
  });
  writeFileSync(cluster.config, stringify(file));
  const node = spawn(process.execPath, [CLI_PATH, 'node', 'run', '--name', name, '--config', cluster.config], {
    stdio: 'ignore',
  });
  onTestFinished(async () => void (node.kill('SIGKILL') && (await once(node, 'exit'))));
}

test('a pile grows and shrinks under load', async () => {
  const cluster = await startCluster();
  const check = await storeBulk(cluster, 8);
  const load = new Workload(cluster);
  await load.start('a1', 'b1');
  expect((await cluster.cli('node drain --name a1', 3)).error.message).toContain('too few nodes');
  addNode(cluster, 0, 'a2');
  expect((await cluster.cli('config apply --yes')).differences).toEqual(['Add node a2 to pile a']);
  await expect.poll(async () => (await cluster.cli('status')).piles[0].nodes.map(({ disks }) => disks)).toEqual([3, 2]);

  await cluster.cli('node drain --name a1');
  await load.stop();
  expect(load.failures).toEqual([]);
  await expect.poll(() => folderBytes(cluster.node('a1').dataDir)).toBeLessThan(2_000_000);
  await cluster.kill({ node: 'a1' });
  const file = parse(readFileSync(cluster.config, 'utf8'));
  file.piles[0].nodes.shift();
  writeFileSync(cluster.config, stringify(file));
  expect((await cluster.cli('config apply --yes')).differences).toEqual(['Remove node a1 from pile a']);
  await cluster.cli('status --check');
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0, unchecked: 0 });
  await check('b1');
  await load.verify('b1');
});

test('a bucket spreads onto the groups that its pool gains, under load, and gives their space back', async () => {
  const cluster = await startCluster();
  const store = join(cluster.node('b1').dataDir, 'store');
  /** By the keys of blobs in the journal, which begin with their group. */
  const groupsWritten = () =>
    new Set(
      readdirSync(store)
        .filter((name) => name.endsWith('.log'))
        .flatMap((name) => [...readFileSync(join(store, name), 'latin1').matchAll(/b(000\d)[0-9a-f]{48}/g)])
        .map(([, group]) => group),
    ).size;
  const load = new Workload(cluster);
  await load.start('a1', 'b1');
  expect(groupsWritten()).toBe(5);
  const file = parse(readFileSync(cluster.config, 'utf8'));
  writeFileSync(cluster.config, stringify({ ...file, pools: [{ name: 'default', groups: 8 }] }));
  await cluster.cli('config apply --yes');
  await expect.poll(groupsWritten).toBe(9);
  await load.stop();
  expect(load.failures).toEqual([]);
  const check = await storeBulk(cluster, 16);
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0, unchecked: 0 });

  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  await check('b1');
  await load.verify('b1');
  await cluster.cli('bucket delete test --force --yes');
  await expect.poll(() => folderBytes(store)).toBeLessThan(2_000_000);
});

test('a heap of 256 MiB takes 31,000 objects with 7 KB of metadata, in either pile', async () => {
  vi.stubEnv('NODE_OPTIONS', '--max-old-space-size=256');
  onTestFinished(() => void vi.unstubAllEnvs());
  const cluster = await startCluster();
  const headersOf = (number: number) => ({ 'x-amz-meta-note': String(number).padEnd(7000, 'm') });
  const put = async (number: number) =>
    (await cluster.s3('a1', 'PUT', `/test/${number}`, Buffer.from('x'), headersOf(number))).status;
  expect(new Set(await mapLimited(Array(31_000).keys(), 32, put))).toEqual(new Set([200]));
  await cluster.cli('status --check');

  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  for (let number = 0; number < 31_000; number += 31)
    expect((await cluster.s3('b1', 'HEAD', `/test/${number}`)).headers).toMatchObject(headersOf(number));
  expect((await cluster.cli('bucket list')).buckets).toMatchObject([{ objects: 31_000 }]);
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0 });
});
