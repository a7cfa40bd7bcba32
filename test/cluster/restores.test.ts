import { spawn } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { CLI_PATH } from '../../dist/dev/members.js';
import { backUpNode, Written, zeroJournalTail } from '../support/backups.js';
import { http, type RealCluster, scratch, sharedCluster } from '../support/real-cluster.js';
import { nodeStatus } from '../support/redundancy.js';

const shared = sharedCluster();

const storeOf = (cluster: RealCluster, node: string) =>
  expect.poll(async () => (await nodeStatus(cluster, node)).store);

async function refill(cluster: RealCluster, pile: string) {
  const { next } = await cluster.cli('status');
  expect(next).toContain(`pilebridge failover --pile ${pile}`);
  await cluster.cli(`${next.replace('pilebridge ', '')} --yes`);
  await cluster.cli(`rejoin --pile ${pile} --yes`);
  await expect.poll(cluster.health).toBe('ok');
}

function freeAddress(): Promise<string> {
  return new Promise((resolve) => {
    const server = createServer().listen(0, '127.0.0.1', () => {
      const { port } = server.address() as { port: number };
      server.close(() => resolve(`127.0.0.1:${port}`));
    });
  });
}

test('a store that went back is named, is never promoted, and is refilled', async () => {
  const cluster = await shared();
  await cluster.cli('volume create disk --size 1GiB');
  const written = new Written(cluster);
  await written.write('a1');

  let restore = await backUpNode(cluster, 'b1');
  await written.put('a1');
  await restore();
  await cluster.start({ node: 'b1' });
  await storeOf(cluster, 'b1').toBe('rolled-back');
  expect((await cluster.cli('status')).problems.join()).toContain('the store of node b1 is rolled back');
  expect((await cluster.cli('doctor', 1)).checks).toContainEqual(
    expect.objectContaining({ topic: 'stores', result: 'fault', hint: expect.stringContaining('failover --pile b') }),
  );
  expect(String((await cluster.admin('b1', '/metrics')).body)).toContain('store_state{state="rolled-back"} 1');
  expect((await cluster.admin('b1', '/health')).status).toBe(503);
  for (const line of ['takedown --pile a', 'switchover --new-primary b', 'failover --pile a'])
    expect((await cluster.cli(`${line} --yes`, 3)).error.message).toContain('rolled back');
  // The mark outlasts the only node that remembered.
  for (const node of ['a1', 'b1']) await cluster.kill({ node });
  await cluster.start({ node: 'b1' });
  await cluster.cli('failover --pile a --yes', 3);
  await cluster.start({ node: 'a1' });
  await refill(cluster, 'b');

  // The region is open already, so only the row's own file changes.
  await written.write('a1', 0);
  restore = await backUpNode(cluster, 'a1');
  await written.write('a1', 0);
  // News of a write takes a moment, and what arrives first may still be of the write before the backup.
  const [, syncs] = (await cluster.report('a1')).recency.history.runs.at(-1).reached;
  await expect
    .poll(async () => (await cluster.report('b1')).recency.sightings.a1.progress[1])
    .toBeGreaterThanOrEqual(syncs);
  await restore();
  await cluster.start({ node: 'a1' });
  await storeOf(cluster, 'a1').toBe('rolled-back');
  await refill(cluster, 'a');
  await written.verify('b1');

  await written.put('b1');
  await cluster.kill({ node: 'a1' });
  zeroJournalTail(cluster, 'a1');
  await cluster.start({ node: 'a1' });
  await storeOf(cluster, 'a1').toBe('rolled-back');
  await refill(cluster, 'a');
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0 });
  await cluster.cli('failover --pile b --yes');
  await written.verify('a1');
});

test('a clone is refused and named, and wipe spares a last copy', async () => {
  const cluster = await shared();
  const written = new Written(cluster);
  await written.put('a1', 3);
  const { copy } = await backUpNode(cluster, 'a1');
  const file = parse(readFileSync(cluster.config, 'utf8'));
  const clone = Object.assign(file.piles[0].nodes[0], { dataDir: copy, nbd: undefined });
  for (const key of ['interconnect', 's3', 'admin']) clone[key] = await freeAddress();
  const config = join(scratch(), 'clone.yaml');
  writeFileSync(config, stringify(file));
  const child = spawn(process.execPath, [CLI_PATH, 'node', 'run', '--name', 'a1', '--config', config]);
  onTestFinished(() => void child.kill('SIGKILL'));
  await expect
    .poll(() => http(clone.admin, 'GET', '/primary').then(({ body }) => String(body), String))
    .toMatch(/"ok"/);
  expect(String((await http(clone.admin, 'GET', '/primary')).body)).toContain('is a clone');
  expect((await http(clone.s3, 'PUT', '/test/clone', Buffer.from('x'))).status).toBe(503);
  expect(await nodeStatus(cluster, 'a1')).toMatchObject({ store: 'sound', cloned: true });
  expect((await cluster.cli('status')).problems.join()).toContain('A second process runs as node a1');
  await written.put('a1', 3);
  child.kill('SIGKILL');
  await expect.poll(cluster.health).toBe('ok');

  await cluster.cli('failover --pile a --yes');
  await cluster.kill({ node: 'a1' });
  await cluster.kill({ node: 'b1' });
  expect((await cluster.cli('wipe --pile a --yes', 3)).error.message).toContain('node b1 does not answer');
  rmSync(cluster.node('b1').dataDir, { recursive: true });
  await cluster.start({ node: 'b1' });
  expect((await cluster.cli('wipe --pile a --yes', 3)).error.message).toContain('node b1 has lost its data');
  expect((await cluster.cli('wipe --pile a --force --dry-run')).warnings.join()).toContain('lost for good');
  await cluster.start({ node: 'a1' });
  await cluster.cli('recover --pile a --force --yes');
  await written.verify('a1');
});
