import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { CLI_PATH } from '../../dist/dev/members.js';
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
