import { randomBytes, randomInt } from 'node:crypto';
import { chmodSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Snapshots } from '../../dist/operator/index.js';
import { background } from '../support/background.js';
import { READ, WRITE } from '../support/nbd-client.js';
import { asPostgres, HAS_POSTGRES, pg } from '../support/postgres.js';
import { exec, lacks } from '../support/programs.js';
import { scratch, startCluster } from '../support/real-cluster.js';
import { healthy, loseData } from '../support/redundancy.js';
import { BLOCK, checksumOf, connect, scribble, untilMerged } from '../support/snapshots.js';
import { succeeds, uriOf } from '../support/volumes.js';

test.skipIf(process.getuid() !== 0 || !HAS_POSTGRES || lacks('nbdfuse'))(
  'a snapshot under ext4 and PostgreSQL passes e2fsck, with every file and commit from before it',
  async () => {
    const dir = scratch();
    chmodSync(dir, 0o777);
    const cluster = await startCluster();
    await cluster.cli('volume create db --size 512MiB');
    const [fuse, root, image] = ['fuse', 'root', 'image'].map((name) => join(dir, name));
    for (const folder of [fuse, root]) mkdirSync(folder);
    const login = ['-h', dir, '-U', 'postgres'];
    const sql = async (query: string) => (await succeeds(pg('psql'), ...login, '-Atc', query)).trim();
    const options = `-k ${dir} -c listen_addresses=`;
    const pgCtl = (...args: string[]) =>
      asPostgres(pg('pg_ctl'), '-D', `${root}/data`, '-l', `${dir}/log`, '-o', options, '-w', ...args);
    const stop = async () => {
      await pgCtl('stop', '-m', 'immediate').catch(() => {});
      await exec('umount', [root]);
    };

    const server = background('nbdfuse', [fuse, uriOf(cluster, 'b1', 'db')]);
    onTestFinished(() => stop().then(() => void exec('umount', ['--lazy', fuse])));
    await expect.poll(() => existsSync(`${fuse}/nbd`)).toBe(true);
    await succeeds('mkfs.ext4', '-q', '-F', `${fuse}/nbd`);
    await succeeds('mount', '-o', 'loop', `${fuse}/nbd`, root);
    chmodSync(root, 0o777);
    await asPostgres(pg('initdb'), `${root}/data`);
    await pgCtl('start');
    await succeeds(pg('pgbench'), ...login, '--initialize', '--quiet', 'postgres');
    const bench = background(pg('pgbench'), [...login, '-n', '-c', '4', '-T', '600', 'postgres']);
    const synced: Buffer[] = [];
    let isWriting = true;
    const writing = (async () => {
      for (; isWriting; await sleep(20)) {
        const [file, data] = [await open(join(root, `file${synced.length}`), 'w'), randomBytes(randomInt(100_000))];
        await file.writeFile(data);
        await file.sync();
        await file.close();
        synced.push(data);
      }
    })();
    const taken = [];
    for (const name of ['one', 'two', 'three']) {
      const enough = synced.length + 40;
      await expect.poll(() => synced.length).toBeGreaterThan(enough);
      taken.push({ name, commits: Number(await sql('select count(*) from pgbench_history')), files: [...synced] });
      await cluster.cli(`snapshot create db --name ${name}`);
    }
    isWriting = false;
    await writing;
    expect([bench.child.exitCode, taken[0].commits < taken[2].commits], bench.stderr).toEqual([null, true]);
    await stop();
    await expect.poll(async () => (await exec('umount', [fuse])).code).toBe(0);
    await server.exited;

    await cluster.kill({ pile: 'a' });
    await cluster.cli('failover --pile a --yes');
    for (const { name, commits, files } of taken) {
      await succeeds('nbdcopy', uriOf(cluster, 'b1', `db@${name}`), image);
      expect(await succeeds('dumpe2fs', '-h', image)).toContain('needs_recovery');
      await succeeds('mount', '-o', 'loop', image, root);
      await succeeds('umount', root);
      await succeeds('e2fsck', '-f', '-n', image);
      await succeeds('mount', '-o', 'loop', image, root);
      for (const [index, data] of files.entries())
        expect(readFileSync(join(root, `file${index}`)).equals(data), `file ${index} of ${name}`).toBe(true);
      await pgCtl('start');
      const balanced = 'sum(delta) = (select sum(abalance) from pgbench_accounts)';
      expect(await sql(`select count(*) >= ${commits}, ${balanced} from pgbench_history`)).toBe('t|t');
      await succeeds(pg('pg_amcheck'), ...login, '--install-missing', '--heapallindexed', 'postgres');
      await stop();
    }
  },
);

test('snapshots keep their checksums through every operation, while nodes are killed in the middle', async () => {
  const cluster = await startCluster({ nodes: 4, redundancy: ['mirror-3', 'none'] });
  const { operator } = cluster;
  await cluster.cli('volume create disk --size 2GiB');
  const sums = new Map<string, string>();
  const bounce = async (node: string) => {
    await sleep(randomInt(300));
    await cluster.kill({ node });
    await cluster.start({ node });
  };
  const host = async () => {
    const find = async () => (await operator.status()).status.volumes[0]?.host;
    await expect.poll(find).toBeDefined();
    return find();
  };
  /** After new writes and trims. With `victim`, that node is killed at about the same time. */
  const take = async (node: string, name: string, victim?: string) => {
    const client = await connect(cluster, node, 'disk');
    await scribble(client, 40, { flush: true });
    client.wire.stream.destroy();
    sums.set(name, await checksumOf(cluster, node, 'disk'));
    const create = async () => (await Snapshots.connect(operator.spec)).create(['disk'], name);
    if (victim) await Promise.all([create().catch(() => {}), bounce(victim)]);
    await expect.poll(() => create().then(({ snapshots }) => snapshots.length, String)).toBe(1);
  };
  const check = async (node: string, after: string) => {
    for (const [name, sum] of sums)
      expect(await checksumOf(cluster, node, `disk@${name}`), `${name} after ${after}`).toBe(sum);
  };
  const remove = async (name: string) => {
    await cluster.cli(`snapshot delete disk@${name} --yes`);
    sums.delete(name);
    await bounce(await host());
  };

  await take('b1', 'first');
  await take('b1', 'killed', await host());
  await operator.change({ kind: 'switchover', newPrimary: 'b' }, { wait: false });
  await bounce('b1');
  await expect.poll(cluster.states).toBe('SYNCHRONIZED PRIMARY');
  await check('a1', 'a switchover');

  await cluster.cli('volume resize disk --size 3GiB');
  await take('a1', 'resized', 'a2');
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  await check('b2', 'a failover');
  await take('b2', 'away');
  await remove('killed');
  await cluster.start({ pile: 'a' });
  await expect.poll(() => operator.change({ kind: 'rejoin', pile: 'a' }, { wait: false }).then(Boolean)).toBe(true);
  await Promise.all([take('b2', 'rejoining'), bounce('a3')]);
  await bounce('b1');
  await expect.poll(() => operator.change({ kind: 'rejoin', pile: 'a' }).then(Boolean)).toBe(true);
  await healthy(cluster);
  await check('b2', 'a rejoin');

  await loseData(cluster, 'a2');
  await Promise.all([take('b2', 'repairing'), bounce('a2')]);
  await healthy(cluster);
  for (const node of ['a1', 'b3']) await operator.drain(node, { wait: false });
  await bounce('b1');
  await remove('away');
  for (const node of ['a1', 'b3']) await operator.drain(node);
  await healthy(cluster);
  await check('b2', 'a repair and a drain');
  await expect.poll(async () => (await operator.verify()).unchecked).toBe(0);
  expect((await operator.verify()).details).toEqual([]);

  // What is left has all been copied at least once.
  await cluster.kill({ pile: 'b' });
  await cluster.cli('failover --pile b --yes');
  await cluster.kill({ node: 'a1' });
  await check('a2', 'the loss of the other pile');
  const live = await checksumOf(cluster, 'a2', 'disk');
  for (const name of ['resized', 'first', 'repairing', 'rejoining']) {
    await remove(name);
    await check('a2', `deleting ${name}`);
  }
  await untilMerged(cluster, 'a2', 'a3', 'a4');
  expect(await checksumOf(cluster, 'a3', 'disk')).toBe(live);
});

test('a volume takes 512 snapshots, refuses the next, and serves each from the other pile', async () => {
  const cluster = await startCluster();
  await cluster.cli('volume create disk --size 1GiB');
  const [disk, snapshots] = [await connect(cluster, 'a1', 'disk'), await Snapshots.connect(cluster.operator.spec)];
  const [image, images] = [Buffer.alloc(16 * BLOCK), []];
  while (images.length < 512) {
    const [offset, data] = [BLOCK * randomInt(16), randomBytes(BLOCK)];
    await disk.must(WRITE, offset, data);
    await snapshots.create(['disk'], `s${images.length}`);
    data.copy(image, offset);
    images.push(Buffer.from(image));
  }
  expect((await cluster.cli('snapshot create disk --name more', 3)).error.message).toContain('has 512 snapshots');
  await cluster.cli('takedown --pile b --yes');
  for (let index = 0; index < 512; index += 2) await snapshots.remove(`disk@s${index}`);
  await cluster.cli('rejoin --pile b --yes');
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  for (let index = 1; index < 512; index += 2) {
    const reader = await connect(cluster, 'b1', `disk@s${index}`);
    expect((await reader.must(READ, 0, image.length)).equals(images[index]), `s${index}`).toBe(true);
    reader.wire.stream.destroy();
  }
});
