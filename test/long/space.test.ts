import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectFullThenRecovery } from '../support/full-store.js';
import { folderBytes, http, startCluster } from '../support/real-cluster.js';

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

const METADATA = { 'x-amz-meta-note': 'm'.repeat(1900) };

/** Sends eight requests at a time, and returns the statuses. */
async function each(count: number, request: (index: number) => Promise<{ status: number }>) {
  const statuses: number[] = [];
  let next = 0;
  const client = async () => {
    for (let index = next++; index < count; index = next++) statuses[index] = (await request(index)).status;
  };
  await Promise.all(Array.from({ length: 8 }, client));
  return statuses;
}

test('a full store refuses all that grows, and has room for a start and for deleting an index that filled it', async () => {
  const cluster = await startCluster({ set: { capacity: '32MiB' } });
  const put = (path: string, body = Buffer.alloc(0)) => cluster.s3('a1', 'PUT', path, body, METADATA);
  await put('/idle');
  for (let index = 0; index < 26; index++) await put(`/test/large-${index}`, randomBytes(900_000));
  const statuses = await each(3000, (index) => put(`/test/${index}`));
  expect([...new Set(statuses)]).toEqual([200, 507]);
  // A checkpoint or a compaction may still give some room back, which is then filled again.
  const grow = async () => {
    const round = statuses.length;
    statuses.push(...(await each(200, (index) => put(`/test/${round + index}`))));
    const replies = await Promise.all([
      put(`/idle/${round}`),
      put(`/new-${round}`),
      cluster.s3('b1', 'POST', '/test/key?uploads'),
      cluster.s3('a1', 'PUT', '/test/copy', undefined, { 'x-amz-copy-source': '/test/0' }),
      http(cluster.node('a1').admin, 'PUT', `/volumes?name=disk${round}&sizeBytes=4096`),
    ]);
    return replies.map(({ status, body }) => `${status} ${String(body).includes('the disk is full')}`);
  };
  await expect.poll(grow).toEqual([...Array(4).fill('507 true'), '503 true']);

  await cluster.kill({ node: 'a1' });
  await cluster.start({ node: 'a1' });
  await expect.poll(async () => (await cluster.s3('a1', 'GET', '/test/0')).status).toBe(200);
  const deletes = await each(statuses.lastIndexOf(200) + 1, (index) => cluster.s3('a1', 'DELETE', `/test/${index}`));
  expect([...new Set(deletes)]).toEqual([204]);
  await expect.poll(async () => (await put('/test/again', randomBytes(3 * MB))).status).toBe(200);
  await expect.poll(cluster.health).toBe('ok');
});
