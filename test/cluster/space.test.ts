import { execFileSync, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { expectFullThenRecovery } from '../support/full-store.js';
import { http, scratch, startCluster } from '../support/real-cluster.js';

const MB = 1_000_000;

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

test('a file system that something else fills to the last byte does the same as one at its capacity', async ({
  skip,
}) => {
  const dir = scratch();
  const mounted = join(dir, 'b', 'b1');
  mkdirSync(mounted, { recursive: true });
  if (spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=64m', 'none', mounted]).status !== 0)
    skip('mounting a tmpfs needs root');
  onTestFinished(() => void execFileSync('umount', [mounted]));
  await expectFullThenRecovery(await startCluster({}, dir), (stored) => {
    if (stored === 25) expect(() => writeFileSync(join(mounted, 'junk'), Buffer.alloc(70 * MB))).toThrow('ENOSPC');
  });
});
