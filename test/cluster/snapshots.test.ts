import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { Snapshots } from '../../dist/operator/index.js';
import { flipIn } from '../support/damage.js';
import { DISC, FLUSH, READ, TRIM, WRITE } from '../support/nbd-client.js';
import { exec, lacks } from '../support/programs.js';
import { sharedCluster } from '../support/real-cluster.js';
import { BLOCK, checksumOf, connect, filesOf, MiB, scribble, untilMerged } from '../support/snapshots.js';
import { succeeds, uriOf } from '../support/volumes.js';

const shared = sharedCluster({ set: { capacity: '96MiB' } });
const names = async (cluster, volume) =>
  (await cluster.cli(`snapshot list ${volume}`)).snapshots.map(({ name }) => name);

test('snapshots are taken, read, rolled back to, cloned and deleted, and each command may be repeated', async () => {
  const cluster = await shared();
  const errorOf = async (line: string, code: number) => (await cluster.cli(line, code)).error;
  await cluster.cli('volume create disk --size 2GiB');
  const disk = await connect(cluster, 'b1', 'disk');
  const sums = {};
  for (const name of ['one', 'two']) {
    await scribble(disk);
    sums[name] = await checksumOf(cluster, 'a1', 'disk');
    expect(await cluster.cli(`snapshot create disk --name ${name}`)).toMatchObject({
      changed: true,
      snapshots: [{ volume: 'disk', name, usedBytes: expect.toSatisfy((bytes) => bytes > MiB && bytes < 7 * MiB) }],
    });
  }
  await scribble(disk);
  expect((await cluster.cli('snapshot create disk --name one')).changed).toBe(false);
  expect((await (await connect(cluster, 'a1', 'disk@one')).request(WRITE, 0, Buffer.alloc(BLOCK))).errno).toBe(1);
  expect(String((await cluster.admin('a1', '/metrics')).body)).toContain(
    'pilebridge_volume_snapshots{volume="disk"} 2',
  );
  expect((await errorOf('snapshot create disk --name a@b', 2)).message).toContain('cannot name a snapshot');
  expect((await errorOf('snapshot create disk absent --name x', 2)).message).toContain('no volume "absent"');
  expect((await errorOf('snapshot rollback disk --yes', 2)).hint).toContain('VOLUME@SNAPSHOT');
  expect((await errorOf('snapshot clone disk@three new', 2)).hint).toContain('snapshot list disk');
  expect((await errorOf('snapshot schedule disk --every 10ms --keep 1', 2)).message).toContain('from 1s');
  expect((await errorOf('volume delete disk', 3)).message).toContain('has 2 snapshots');

  const holder = await connect(cluster, 'a1', 'disk+vm');
  expect((await errorOf('snapshot rollback disk@one --yes', 3)).message).toContain('held by vm');
  holder.request(DISC, 0, 0).catch(() => {});
  await expect.poll(async () => (await cluster.cli('volume list')).volumes[0].holder).toBe(null);
  const idle = await connect(cluster, 'b1', 'disk');
  expect((await cluster.cli('snapshot rollback disk@one --yes')).changed).toBe(true);
  await expect.poll(() => idle.wire.stream.destroyed).toBe(true);
  expect((await cluster.cli('snapshot rollback disk@one --yes')).changed).toBe(false);
  expect([await checksumOf(cluster, 'b1', 'disk'), await names(cluster, 'disk')]).toEqual([sums.one, ['one', 'two']]);

  expect(await cluster.cli('snapshot clone disk@two copy')).toMatchObject({ changed: true, cloning: false });
  expect((await cluster.cli('snapshot clone disk@two copy')).changed).toBe(false);
  expect((await errorOf('snapshot clone disk@one copy', 3)).message).toContain('is no clone of');
  expect((await cluster.cli('snapshot delete disk@one --yes')).changed).toBe(true);
  expect((await cluster.cli('snapshot delete disk@one --yes')).changed).toBe(false);
  expect(await checksumOf(cluster, 'a1', 'disk@two')).toBe(sums.two);
  await cluster.cli('volume delete disk --force');
  expect(await checksumOf(cluster, 'b1', 'copy')).toBe(sums.two);
  await scribble(await connect(cluster, 'a1', 'copy'), 1);
  await cluster.cli('volume delete copy');
  await untilMerged(cluster, 'a1', 'b1');
});

test('writes that alternate between two volumes are in order in each joint snapshot', async () => {
  const cluster = await shared();
  const volumes = ['left', 'right'];
  for (const name of volumes) await cluster.cli(`volume create ${name} --size 1GiB`);
  const [clients, snapshots] = [
    [await connect(cluster, 'a1', 'left'), await connect(cluster, 'b1', 'right')],
    await Snapshots.connect(cluster.operator.spec),
  ];
  let isWriting = true;
  const writing = (async () => {
    for (let count = 1; isWriting; count++)
      for (const client of clients) await client.must(WRITE, 0, Buffer.alloc(BLOCK, `${count};`));
  })();
  for (let round = 0; round < 12; round++) await snapshots.create(volumes, `s${round}`);
  isWriting = false;
  await writing;
  const counts = [];
  for (const name of await names(cluster, 'left')) {
    const read = async (volume) =>
      parseInt(String(await (await connect(cluster, 'a1', `${volume}@${name}`)).must(READ, 0, 16))) || 0;
    const [left, right] = await Promise.all(volumes.map(read));
    expect([right, right + 1], name).toContain(left);
    counts.push(left);
  }
  expect(new Set(counts).size).toBeGreaterThan(6);
  await snapshots.remove('left@s0');
  await expect(snapshots.create(volumes, 's0')).rejects.toThrow('not from one instant');
  for (const name of volumes) await cluster.cli(`volume delete ${name} --force`);
});

test.skipIf(lacks('nbdinfo'))(
  'stock tools see the holes and the changed blocks, and verify mends a snapshot',
  async () => {
    const cluster = await shared();
    await cluster.cli('volume create maps --size 1GiB');
    const [disk, marked] = [await connect(cluster, 'a1', 'maps'), Buffer.alloc(BLOCK, 'in the second snapshot;')];
    await disk.must(WRITE, 0, randomBytes(4 * BLOCK));
    await cluster.cli('snapshot create maps --name one');
    await disk.must(TRIM, BLOCK, BLOCK);
    await disk.must(WRITE, 2 * MiB, marked);
    await cluster.cli('volume resize maps --size 2GiB');
    await cluster.cli('snapshot create maps --name two');
    const uri = uriOf(cluster, 'b1', 'maps@two');
    const mapOf = async (context: string, type: number) =>
      JSON.parse(await succeeds('nbdinfo', '--json', `--map=${context}`, uri)).flatMap((extent) =>
        extent.type === type ? [[extent.offset / BLOCK, extent.length / BLOCK]] : [],
      );
    expect(await mapOf('base:allocation', 0)).toEqual([
      [0, 1],
      [2, 2],
      [512, 1],
    ]);
    expect(await mapOf('qemu:dirty-bitmap:one', 1)).toEqual([
      [1, 1],
      [512, 1],
    ]);
    expect(JSON.parse(await succeeds('nbdinfo', '--json', uri)).exports[0]).toMatchObject({
      contexts: ['base:allocation', 'qemu:dirty-bitmap:one'],
      is_read_only: true,
      'export-size': 2 ** 31,
    });
    expect(await succeeds('nbdinfo', '--size', uriOf(cluster, 'a1', 'maps@one'))).toBe(`${2 ** 30}\n`);
    expect((await exec('nbdinfo', ['--map=qemu:dirty-bitmap:absent', uri])).code).toBe(1);

    await expect.poll(() => filesOf(cluster, 'b1').filter(({ isLayer }) => isLayer)).toHaveLength(1);
    flipIn(filesOf(cluster, 'b1').find(({ isLayer }) => isLayer).path, (bytes) => bytes.indexOf(marked));
    expect((await cluster.cli('verify --repair')).details).toEqual([
      'in volume maps, on node b1, the block at offset 2097152 of snapshot two is wrong',
    ]);
    expect((await cluster.cli('verify')).mismatches).toBe(0);
    await cluster.cli('volume delete maps --force');
  },
);

test('a schedule goes on after a failover, and deletes only its own snapshots', async () => {
  const cluster = await shared();
  await cluster.cli('volume create timed --size 1GiB');
  await cluster.cli('snapshot create timed --name auto-mine');
  await cluster.cli('snapshot schedule timed --every 1s --keep 2');
  await expect.poll(() => names(cluster, 'timed')).toHaveLength(3);
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  const before = await names(cluster, 'timed');
  const isNew = expect.toSatisfy((name) => /^auto-\d{8}-\d{6}$/.test(name) && !before.includes(name));
  await expect.poll(() => names(cluster, 'timed')).toEqual(['auto-mine', isNew, isNew]);
  expect((await cluster.cli('snapshot schedule timed --every 1s --keep 1', 2)).error.hint).toContain('--yes');
  await cluster.cli('snapshot schedule timed --off');
  expect((await cluster.cli('snapshot list')).schedules).toEqual([]);
  await cluster.cli('volume delete timed --force');
});

test('on a full disk no snapshot is taken, and deleting one gives its space back', async () => {
  const cluster = await shared();
  await cluster.cli('volume create full --size 1GiB');
  await expect.poll(() => ['a1', 'b1'].flatMap((node) => filesOf(cluster, node))).toEqual([]);
  const disk = await connect(cluster, 'a1', 'full');
  const [older, newer] = [randomBytes(MiB), randomBytes(MiB)];
  for (let at = 30; at < 80; at++) await disk.must(WRITE, at * MiB, older);
  await cluster.cli('snapshot create full --name one');
  // The first of these have nothing beneath them, so a merge needs room for them before it frees any.
  let end = 15;
  while ((await disk.request(WRITE, end * MiB, newer)).errno === 0) end++;
  await disk.must(FLUSH, 0, 0);
  expect((await cluster.cli('snapshot create full --name two', 1)).error.message).toContain('the disk is full');
  const usedMiB = async () => Math.round((await cluster.cli('volume list')).volumes[0].usedBytes / MiB);
  expect(await usedMiB()).toBeGreaterThanOrEqual(50 + end - 15);

  await cluster.cli('snapshot delete full@one --yes');
  await untilMerged(cluster, 'a1', 'b1');
  await expect.poll(usedMiB).toBe(65);
  for (let at = 15; at < 80; at++)
    if (at !== end)
      expect((await disk.must(READ, at * MiB, MiB)).equals(at < end ? newer : older), `MiB ${at}`).toBe(true);
  await expect.poll(async () => (await disk.request(WRITE, 0, newer)).errno).toBe(0);
});
