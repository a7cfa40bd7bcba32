import { spawn } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { mapLimited } from '../../dist/runtime/tasks.js';
import { FLUSH, NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { exec, lacks } from '../support/programs.js';
import { startCluster } from '../support/real-cluster.js';
import { healthy, loseData } from '../support/redundancy.js';
import { succeeds, underFio, uriOf } from '../support/volumes.js';

const [BLOCK, MiB, GiB] = [4096, 2 ** 20, 2 ** 30];

test('a rejoin copies only the 64 MiB that were written at random into 10 GiB, after restarts and under a hot block', async () => {
  const cluster = await startCluster();
  const { operator } = cluster;
  await cluster.cli('volume create disk --size 10GiB');
  const written = new Map<number, Buffer>();
  const scatter = async (count: number) => {
    const client = await NbdClient.open(cluster.node('a1').nbd, 'disk');
    const offsets = new Set(Array.from({ length: count }, () => BLOCK * randomInt(1, (10 * GiB) / BLOCK)));
    await mapLimited(offsets, 32, (offset) =>
      client.must(WRITE, offset, written.set(offset, randomBytes(BLOCK)).get(offset)),
    );
    await client.must(FLUSH, 0, 0);
  };
  await scatter(8192);
  await cluster.kill({ pile: 'b' });
  await operator.change({ kind: 'failover', piles: ['b'] });
  await scatter((64 * MiB) / BLOCK);
  await cluster.cli('dev down');
  await cluster.cli('dev up');

  const hot = await NbdClient.open(cluster.node('a1').nbd, 'disk');
  let writing = true;
  const writer = async () => {
    while (writing) await hot.must(WRITE, 0, written.set(0, randomBytes(BLOCK)).get(0));
  };
  const [{ copiedBytes }] = await Promise.all([
    operator.change({ kind: 'rejoin', pile: 'b' }).finally(() => (writing = false)),
    writer(),
  ]);
  console.log(`The rejoin copied ${(copiedBytes / (64 * MiB)).toFixed(3)} times what was written.`);
  expect(copiedBytes).toBeGreaterThan(60 * MiB);
  expect(copiedBytes).toBeLessThan(1.2 * 64 * MiB);
  await hot.must(FLUSH, 0, 0);
  await cluster.kill({ pile: 'a' });
  await operator.change({ kind: 'failover', piles: ['a'] });
  const reader = await NbdClient.open(cluster.node('b1').nbd, 'disk');
  await mapLimited(written, 32, async ([offset, data]) =>
    expect((await reader.must(READ, offset, BLOCK)).equals(data)).toBe(true),
  );
});

test("overlapping writes from several connections, with the tablet's node killed at random, leave all replicas alike", async () => {
  const cluster = await startCluster({ nodes: 3, redundancy: ['mirror-3'] });
  const { operator } = cluster;
  await cluster.cli('volume create disk --size 1GiB');
  const clients = await Promise.all(
    ['b1', 'b2', 'b3', 'b1'].map((node) => NbdClient.open(cluster.node(node).nbd, 'disk')),
  );
  const shared = { offset: 64 * MiB - 100_000, length: 200_000 };
  for (let round = 0; round < 8; round++) {
    let writing = true;
    const writers = clients.map(async (client, index) => {
      const own = (200 + index) * MiB;
      for (let count = 0; writing; count++) {
        const mark = Buffer.alloc(BLOCK, `${round}/${count};`);
        const overlapping = [1, 2, 3].map(() =>
          client.must(
            WRITE,
            shared.offset + randomInt(shared.length / 2),
            randomBytes(randomInt(1, shared.length / 2)),
          ),
        );
        await Promise.all([...overlapping, client.must(WRITE, own, mark)]);
        if (count % 4 === 0) await client.must(FLUSH, 0, 0);
        expect((await clients[(index + 1) % 4].must(READ, own, BLOCK)).equals(mark)).toBe(true);
      }
    });
    await sleep(randomInt(200, 1000));
    const { host: node } = (await operator.status()).status.volumes[0];
    await cluster.kill({ node });
    await sleep(randomInt(1000));
    await cluster.start({ node });
    writing = false;
    await Promise.all(writers);
    const first = await clients[0].must(READ, shared.offset, shared.length);
    await healthy(cluster);
    await expect.poll(async () => (await operator.status()).status.volumes[0]?.openRegions).toBe(0);
    for (const client of clients)
      expect((await client.must(READ, shared.offset, shared.length)).equals(first)).toBe(true);
    expect(await operator.verify()).toMatchObject({ mismatches: 0, unchecked: 0 });
  }
  const files = cluster.piles.flatMap(({ nodes }) => nodes).map(({ dataDir }) => join(dataDir, 'store', 'volumes'));
  const [first, ...others] = files.map((folder) => join(folder, readdirSync(folder)[0]));
  for (const other of others) await succeeds('cmp', first, other);
});

test.skipIf(lacks('fio'))(
  'the replicas of a volume are rebuilt and drained under load, and then serve alone',
  async () => {
    const cluster = await startCluster({ nodes: 4, redundancy: ['mirror-3', 'none'] });
    const { operator } = cluster;
    for (const name of ['disk', 'idle']) await cluster.cli(`volume create ${name} --size 16GiB`);
    const data = randomBytes(2 * MiB);
    const rows = [...Array(16).keys()].map((row) => row * GiB + 5 * MiB);
    const client = await NbdClient.open(cluster.node('a1').nbd, 'idle');
    for (const offset of rows) await client.must(WRITE, offset, data);
    await underFio(uriOf(cluster, 'a1'), async () => {
      await loseData(cluster, 'a2');
      await healthy(cluster);
      for (const node of ['a3', 'b2']) await operator.drain(node);
    });
    for (const node of ['a3', 'b2']) {
      await expect.poll(() => readdirSync(join(cluster.node(node).dataDir, 'store', 'volumes'))).toEqual([]);
      await cluster.kill({ node });
    }
    await expect.poll(async () => (await operator.verify()).unchecked).toBe(0);
    expect((await operator.verify()).mismatches).toBe(0);
    await cluster.kill({ pile: 'b' });
    await cluster.kill({ node: 'a4' });
    await operator.change({ kind: 'failover', piles: ['b'] });
    for (const offset of rows) expect((await client.must(READ, offset, data.length)).equals(data)).toBe(true);
  },
);

test.skipIf(process.getuid() !== 0 || lacks('nbdfuse'))(
  'ext4 loses no synced file when the primary pile is killed in mid-write',
  async () => {
    const cluster = await startCluster();
    await cluster.cli('volume create disk --size 512MiB');
    const [fuse, root] = ['fuse', 'root'].map((name) => join(cluster.dir, name));
    for (const folder of [fuse, root]) mkdirSync(folder);
    const image = join(fuse, 'nbd');
    const attach = async (node: string) => {
      const server = spawn('nbdfuse', [fuse, uriOf(cluster, node)], { stdio: 'ignore' });
      const exited = once(server, 'exit');
      await expect.poll(() => existsSync(image)).toBe(true);
      const detach = async () => {
        await exec('umount', [root]);
        await expect.poll(async () => server.exitCode !== null || (await exec('umount', [fuse])).code === 0).toBe(true);
        await exited;
        // One that ends with its connection can leave a dead mount, over whose parent the next would mount.
        await exec('umount', ['--lazy', fuse]);
      };
      onTestFinished(detach);
      return detach;
    };

    const detach = await attach('a1');
    await succeeds('mkfs.ext4', '-q', '-F', image);
    await succeeds('mount', '-o', 'loop', image, root);
    const synced = new Map<string, Buffer>();
    const writers = [0, 1, 2].map(async (writer) => {
      for (let count = 0; ; count++) {
        const [name, data] = [`${writer}-${count}`, randomBytes(randomInt(300_000))];
        const file = await open(join(root, name), 'w');
        await file
          .writeFile(data)
          .then(() => file.sync())
          .finally(() => file.close());
        synced.set(name, data);
      }
    });
    const ended = Promise.allSettled(writers);
    await expect.poll(() => synced.size).toBeGreaterThan(150);
    await cluster.kill({ pile: 'a' });
    await ended;
    await detach();

    await cluster.cli('failover --pile a --yes');
    await attach('b1');
    expect(await succeeds('dumpe2fs', '-h', image)).toContain('needs_recovery');
    await succeeds('mount', '-o', 'loop', image, root);
    for (const [name, data] of synced) expect(readFileSync(join(root, name)).equals(data), name).toBe(true);
    await succeeds('umount', root);
    await succeeds('e2fsck', '-f', '-n', image);
  },
);

test.skipIf(lacks('fio'))(
  'fio sees no error across a switchover, a takedown, a rejoin and the loss of one node of three',
  async () => {
    const cluster = await startCluster({ nodes: 3, redundancy: ['mirror-3'] });
    const { operator } = cluster;
    await cluster.cli('volume create disk --size 1GiB');
    await underFio(uriOf(cluster, 'b1'), async () => {
      await operator.change({ kind: 'switchover', newPrimary: 'b' });
      await operator.change({ kind: 'takedown', pile: 'a' });
      await operator.change({ kind: 'rejoin', pile: 'a' });
      const { host } = (await operator.status()).status.volumes[0];
      const node = host === 'b1' ? 'b2' : host;
      await cluster.kill({ node });
      await expect
        .poll(
          async () =>
            (await operator.status()).status.volumes[0]?.replicas.find((replica) => replica.node === node).state,
        )
        .toBe('lagging');
      await cluster.start({ node });
      await healthy(cluster);
      expect((await operator.verify()).details).toEqual([]);
    });
    expect(await operator.verify()).toMatchObject({ mismatches: 0, unchecked: 0 });
  },
);
