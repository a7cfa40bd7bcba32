import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readdirSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { pack } from '../../dist/frontends/nbd/protocol.js';
import { DISC, FLUSH, FUA, NbdClient, READ, string, TRIM, WRITE } from '../support/nbd-client.js';
import { exec, lacks } from '../support/programs.js';
import { type RealCluster, startCluster } from '../support/real-cluster.js';
import { healthy } from '../support/redundancy.js';
import { succeeds, uriOf } from '../support/volumes.js';

const [MiB, GiB] = [2 ** 20, 2 ** 30];
const folderOf = (cluster: RealCluster, node: string) => join(cluster.node(node).dataDir, 'store', 'volumes');

test.skipIf(['nbdcopy', 'qemu-img', 'promtool'].some(lacks))(
  'volumes are made, used by real clients, verified, grown and deleted',
  async () => {
    const cluster = await startCluster();
    const image = join(cluster.dir, 'image');
    writeFileSync(image, Buffer.concat([randomBytes(5 * MiB + 512), Buffer.alloc(70 * MiB), randomBytes(MiB - 512)]));
    expect(await cluster.cli('volume create disk --size 76MiB')).toMatchObject({
      changed: true,
      sizeBytes: 76 * MiB,
      uri: uriOf(cluster, 'a1'),
    });
    expect((await cluster.cli('volume create disk --size 76MiB')).changed).toBe(false);
    for (const [line, code] of [
      ['create disk --size 1GiB', 3],
      ['create ../x --size 1GiB', 2],
      ['create x --size 100', 2],
      ['create x --size 1PiB', 2],
      ['resize disk --size 1MiB', 3],
      ['resize x --size 1MiB', 2],
    ] as const)
      await cluster.cli(`volume ${line}`, code);
    await cluster.cli('volume create huge --size 16TiB');
    const listed = JSON.parse(await succeeds('nbdinfo', '--list', '--json', cluster.node('b1').nbd));
    expect(listed).toMatchObject({
      structured: true,
      exports: [
        { 'export-name': 'disk', can_multi_conn: true, can_fua: true, can_trim: true, can_zero: true },
        { 'export-size': 16 * 2 ** 40 },
      ],
    });

    await succeeds('qemu-img', 'convert', '-n', '-f', 'raw', '-O', 'raw', image, uriOf(cluster, 'b1'));
    await succeeds('qemu-img', 'compare', '-f', 'raw', '-F', 'raw', image, uriOf(cluster, 'a1'));
    await succeeds('nbdcopy', '--flush', uriOf(cluster, 'a1'), uriOf(cluster, 'b1', 'huge'));
    const huge = await NbdClient.open(cluster.node('a1').nbd, 'huge');
    await huge.must(WRITE, huge.sizeBytes - 3, Buffer.from('end'), FUA);
    const map = JSON.parse(await succeeds('nbdinfo', '--map', '--json', uriOf(cluster, 'a1', 'huge')));
    expect(map.filter(({ type }) => type === 0).map(({ offset }) => offset)).toEqual([
      0,
      75 * MiB,
      huge.sizeBytes - 4096,
    ]);

    await expect
      .poll(async () => (await cluster.cli('status')).volumes[0].replicas.map(({ state }) => state))
      .toEqual(['clean', 'clean']);
    const metrics = String((await cluster.admin('a1', '/metrics')).body);
    expect(metrics).toContain('pilebridge_volume_replica_state{volume="disk",peer="b1",pile="b",state="clean"} 1');
    expect((await exec('promtool', ['check', 'metrics'], process.env, metrics)).code).toBe(0);
    const file = openSync(
      join(
        folderOf(cluster, 'b1'),
        readdirSync(folderOf(cluster, 'b1')).find((name) => name.includes('-00000003-')),
      ),
      'r+',
    );
    writeSync(file, 'rot', MiB + 8192);
    closeSync(file);
    expect((await cluster.cli('verify', 1)).details).toEqual([
      'in volume disk, on node b1, the block at offset 8192 is wrong',
    ]);
    expect(await cluster.cli('verify --repair')).toMatchObject({ mismatches: 1, repaired: 1 });

    await cluster.kill({ pile: 'a' });
    await cluster.cli('failover --pile a --yes');
    await succeeds('nbdcopy', uriOf(cluster, 'b1'), `${image}.back`);
    expect(readFileSync(`${image}.back`).equals(readFileSync(image))).toBe(true);
    await cluster.cli('volume resize disk --size 1GiB');
    const grown = await NbdClient.open(cluster.node('b1').nbd, 'disk');
    expect(grown.sizeBytes).toBe(GiB);
    for (const name of ['disk', 'huge']) await cluster.cli(`volume delete ${name}`);
    expect((await grown.request(READ, 0, 512)).errno).toBe(5);
    await cluster.start({ pile: 'a' });
    await cluster.cli('rejoin --pile a --yes');
    for (const node of ['a1', 'b1']) await expect.poll(() => readdirSync(folderOf(cluster, node))).toEqual([]);
    await cluster.cli('volume create disk --size 1MiB');
    expect(await (await NbdClient.open(cluster.node('a1').nbd, 'disk')).must(READ, 0, 4096)).toEqual(
      Buffer.alloc(4096),
    );
    await healthy(cluster);
  },
);

test("malformed requests get the protocol's error or a closed connection, and a full disk ENOSPC", async () => {
  const cluster = await startCluster({ set: { capacity: '32MiB' } });
  const { nbd } = cluster.node('a1');
  await cluster.cli('volume create disk --size 1GiB');
  const hangsUp = ({ wire }: NbdClient) => expect.poll(() => wire.stream.destroyed).toBe(true);

  const asking = await NbdClient.greet(nbd);
  const go = (name: string) => Buffer.concat([string(name), pack([2, 0])]);
  const replies = [];
  for (const [option, data] of [
    [99],
    [5],
    [3, Buffer.from('x')],
    [7, go('absent')],
    [7, go('disk').subarray(0, -1)],
    [7, pack([4, 2 ** 32 - 1])],
    [10, Buffer.concat([string('disk'), pack([4, 0])])],
    [9, Buffer.concat([string('disk'), pack([4, 2 ** 32 - 1])])],
    [6, go('disk')],
    [2],
  ] as const)
    replies.push(await asking.option(option, data));
  expect(replies).toEqual([-1, -1, -3, -6, -3, -3, -3, -3, 1, 1]);
  await hangsUp(asking);
  await hangsUp(await NbdClient.greet(nbd, 0xff));
  await expect(NbdClient.open(nbd, 'absent')).rejects.toThrow('closed');
  for (const bytes of [randomBytes(16), Buffer.concat([Buffer.from('IHAVEOPT'), pack([4, 7], [4, 2 ** 31])])]) {
    const client = await NbdClient.greet(nbd);
    await client.wire.write(bytes);
    await hangsUp(client);
  }

  const client = await NbdClient.open(nbd, 'disk', 1);
  const errnos = [
    [READ, GiB - 1, 2],
    [READ, 2n ** 64n - 1n, 1],
    [READ, 0, 33 * MiB],
    [READ, 0, 0],
    [READ, 0, 1, 2],
    [TRIM, GiB, 1],
    [7, 0, 1],
    [42, 0, 1],
    [FLUSH, 0, 1],
    [WRITE, GiB - 1, Buffer.from('xx')],
    [6, GiB, 1],
    [READ, 0, 1, FUA],
  ] as const;
  expect(await Promise.all(errnos.map(async (request) => (await client.request(...request)).errno))).toEqual([
    22, 22, 22, 22, 22, 22, 22, 22, 22, 28, 28, 0,
  ]);
  const greedy = await NbdClient.open(nbd, 'disk');
  await expect(greedy.request(WRITE, 0, 2 ** 32 - 1)).rejects.toThrow('closed');

  const data = randomBytes(MiB);
  let stored = 0;
  while (stored < 40 && (await client.request(WRITE, stored * MiB, data, FUA)).errno === 0) stored++;
  expect([stored > 16, (await client.request(WRITE, 50 * MiB, data)).errno]).toEqual([true, 28]);
  await client.must(WRITE, 0, data.subarray(0, 4096));
  for (let at = 51 * MiB; (await client.request(WRITE, at, data.subarray(0, 65_536))).errno === 0;) at += 65_536;
  const mixed = [0, 55 * MiB, MiB].map((offset) => client.request(WRITE, offset, data.subarray(0, 65_536)));
  expect((await Promise.all(mixed)).map(({ errno }) => errno)).toEqual([0, 28, 0]);
  expect((await client.must(READ, (stored - 1) * MiB, MiB)).equals(data)).toBe(true);
  await client.must(TRIM, 0, GiB, FUA);
  await client.must(WRITE, 60 * MiB, data);
  const last = client.must(WRITE, 0, data);
  client.request(DISC, 0, 0).catch(() => {});
  await last;
  await hangsUp(client);
});

test('many small requests at once, forwarded from the other pile, are all kept through a failover', async () => {
  const cluster = await startCluster();
  await cluster.cli('volume create disk --size 2GiB');
  const client = await NbdClient.open(cluster.node('b1').nbd, 'disk');
  const blocks = Array.from(
    { length: 200 },
    (_, index) => [index * 10 * MiB, randomBytes(4096 * (1 + (index % 3)))] as const,
  );
  await Promise.all(blocks.map(([offset, data], index) => client.must(WRITE, offset, data, index % 5 ? 0 : FUA)));
  await Promise.all([client.must(FLUSH, 0, 0), client.must(FLUSH, 0, 0), client.must(FLUSH, 0, 0)]);
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  const found = await Promise.all(blocks.map(([offset, data]) => client.must(READ, offset, data.length)));
  expect(blocks.filter(([, data], index) => !data.equals(found[index])).map(([offset]) => offset)).toEqual([]);
});

test('a request that waits in a pile which is then disconnected ends its connection, and never lands', async () => {
  const cluster = await startCluster();
  await cluster.cli('volume create disk --size 1GiB');
  const stranded = await NbdClient.open(cluster.node('b1').nbd, 'disk');
  await cluster.kill({ node: 'a1' });
  const before = (await cluster.report('b1')).traffic.bytes;
  const waiting = stranded.request(WRITE, 0, Buffer.from('late')).catch((error) => error.message);
  await expect.poll(async () => (await cluster.report('b1')).traffic.bytes).toBe(before + 32);
  await cluster.signal({ node: 'b1' }, 'SIGSTOP');
  await cluster.start({ node: 'a1' });
  await cluster.cli('failover --pile b --yes');
  await cluster.signal({ node: 'b1' }, 'SIGCONT');
  expect(await waiting).toContain('closed');
  await cluster.cli('rejoin --pile b --yes');
  const client = await NbdClient.open(cluster.node('b1').nbd, 'disk');
  expect(await client.must(READ, 0, 4)).toEqual(Buffer.alloc(4));
});
