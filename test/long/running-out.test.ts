import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { appendFileSync, mkdirSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { logOf, pidOf, storeOf } from '../support/damage.js';
import { FUA, NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { scratch, startCluster } from '../support/real-cluster.js';

const [MiB, GiB] = [2 ** 20, 2 ** 30];

test('a node that is out of open files waits, loses no replica, and goes on when clients leave', async () => {
  const cluster = await startCluster({ set: { requestTimeout: '50s', capacity: '64MiB' } });
  await cluster.cli('volume create disk --size 4GiB');
  const [disk, data] = [await NbdClient.open(cluster.node('a1').nbd, 'disk'), randomBytes(MiB)];
  await disk.must(WRITE, 0, data, FUA);
  const pid = await pidOf(cluster, 'b1');
  const limit = readdirSync(`/proc/${pid}/fd`).length + 20;
  execFileSync('prlimit', ['--pid', String(pid), `--nofile=${limit}`]);
  const { hostname, port } = new URL(cluster.node('b1').s3);
  const clients = [];
  const crowding = setInterval(() => clients.push(connect(Number(port), hostname).on('error', () => {})), 10);
  onTestFinished(() => clearInterval(crowding));
  await expect.poll(() => readdirSync(`/proc/${pid}/fd`).length).toBeGreaterThanOrEqual(limit);

  const writes = Promise.all([
    ...[1, 2, 3].map((row) => disk.must(WRITE, row * GiB, data, FUA)),
    cluster.s3('a1', 'PUT', '/test/key', randomBytes(8 * MiB)).then(({ status }) => expect(status).toBe(200)),
  ]);
  await expect.poll(() => logOf(cluster, 'b1')).toContain('out of open files');
  clearInterval(crowding);
  for (const client of clients) client.destroy();
  await writes;
  expect((await disk.must(READ, 0, MiB)).equals(data)).toBe(true);
  await expect.poll(cluster.health).toBe('ok');
  expect([await pidOf(cluster, 'b1'), await cluster.cli('verify')]).toMatchObject([pid, { mismatches: 0 }]);
});

test('a node starts and migrates on a file system that is full to the last byte, and not on a read-only one', async () => {
  const dir = scratch();
  const mounted = join(dir, 'b', 'b1');
  mkdirSync(mounted, { recursive: true });
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=64m', 'none', mounted]);
  onTestFinished(() => void execFileSync('umount', [mounted]));
  const cluster = await startCluster({}, dir);
  const [store, body] = [storeOf(cluster, 'b1'), randomBytes(MiB)];
  await cluster.s3('a1', 'PUT', '/test/key', body);
  await cluster.kill({ node: 'b1' });

  execFileSync('mount', ['-o', 'remount,ro', mounted]);
  await expect(cluster.start({ node: 'b1' })).rejects.toThrow('read-only file system');
  execFileSync('mount', ['-o', 'remount,rw', mounted]);

  const identity = join(store, 'identity.json');
  const { checksum, ...names } = JSON.parse(readFileSync(identity, 'utf8'));
  writeFileSync(identity, JSON.stringify({ ...names, format: 1 }));
  appendFileSync(
    join(
      store,
      readdirSync(store).findLast((name) => name.endsWith('.log')),
    ),
    'torn',
  );
  const fill = () => expect(() => appendFileSync(join(mounted, 'junk'), Buffer.alloc(70 * MiB))).toThrow('ENOSPC');
  fill();
  await cluster.start({ node: 'b1' });
  expect(JSON.parse(readFileSync(identity, 'utf8'))).toMatchObject({ format: 2, checksum });
  expect((await cluster.s3('b1', 'GET', '/test/key')).body.equals(body)).toBe(true);

  // The ballast is gone now.
  await cluster.kill({ node: 'b1' });
  fill();
  const started = cluster.start({ node: 'b1' });
  await expect
    .poll(() => logOf(cluster, 'b1'))
    .toMatch(/writes wait until space is freed|(the node is running[^]*){3}/);
  rmSync(join(mounted, 'junk'));
  await started;
  expect((await cluster.s3('b1', 'DELETE', '/test/key')).status).toBe(204);
  await expect.poll(cluster.health).toBe('ok');
});

test('an index that is cut under a running node stops it with a cause, and the next start rebuilds it', async () => {
  const cluster = await startCluster({ set: { requestTimeout: '50s' } });
  const body = randomBytes(1000);
  await cluster.s3('a1', 'PUT', '/test/before', body);
  truncateSync(join(storeOf(cluster, 'b1'), 'index.mdb'), 0);
  const held = cluster.cli('volume create disk --size 1GiB');
  await expect.poll(() => logOf(cluster, 'b1')).toContain('stops on a memory fault');
  await cluster.kill({ node: 'b1' });
  await cluster.start({ node: 'b1' });
  await held;
  await expect.poll(cluster.health).toBe('ok');
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0 });
});
