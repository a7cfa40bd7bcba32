import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectFullThenRecovery } from '../support/full-store.js';
import { folderBytes, startCluster } from '../support/real-cluster.js';

const MB = 1_000_000;

test('overwriting one object many times leaves disk use bounded in both piles', async () => {
  const cluster = await startCluster();
  for (const [sizeBytes, times] of [
    [3 * MB, 30],
    [50_000, 1500],
  ]) {
    const body = randomBytes(sizeBytes);
    for (let count = 0; count < times; count++)
      expect((await cluster.s3('a1', 'PUT', '/test/key', body)).status).toBe(200);
  }
  for (const node of ['a1', 'b1'])
    await expect.poll(() => folderBytes(cluster.node(node).dataDir)).toBeLessThan(4 * MB);
});

test('a store at its capacity refuses writes, serves reads and deletes, and recovers', async () => {
  await expectFullThenRecovery(await startCluster({ set: { capacity: '32MiB' } }));
});

test('a copy that fails its checksum is read around and mended', async () => {
  const cluster = await startCluster();
  const body = randomBytes(100_000);
  await cluster.s3('a1', 'PUT', '/test/key', body);
  const store = join(cluster.node('a1').dataDir, 'store');
  const segment = join(
    store,
    readdirSync(store).find((name) => name.endsWith('.log')),
  );
  writeFileSync(
    segment,
    readFileSync(segment)
      .subarray(0, readFileSync(segment).indexOf(body) + 10)
      .fill(0, readFileSync(segment).indexOf(body)),
    { flag: 'r+' },
  );
  expect(readFileSync(segment).includes(body)).toBe(false);
  expect((await cluster.s3('a1', 'GET', '/test/key')).body.equals(body)).toBe(true);
  await cluster.cli('failover --pile b --yes');
  expect((await cluster.s3('a1', 'GET', '/test/key')).body.equals(body)).toBe(true);
});
