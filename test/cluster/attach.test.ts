import { randomBytes, randomInt } from 'node:crypto';
import { closeSync, existsSync, openSync, readdirSync, readFileSync, rmSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Attachment } from '../../dist/operator/index.js';
import { attach, background } from '../support/background.js';
import { FLUSH, FUA, NbdClient, READ, TRIM, WRITE } from '../support/nbd-client.js';
import { exec, lacks } from '../support/programs.js';
import { type RealCluster, scratch, sharedCluster, startCluster } from '../support/real-cluster.js';
import { succeeds } from '../support/volumes.js';

const [BLOCK, MiB] = [4096, 2 ** 20];
const twoNodes = sharedCluster({ faults: true });
const holderOf = async (cluster: RealCluster, volume: string) =>
  (await cluster.cli('volume list')).volumes.find(({ name }) => name === volume).holder;

/** Four clients on one connection, each of which checks its own blocks. Any error or wrong byte ends them. */
function keepUsing(client: NbdClient) {
  let [done, running] = [0, true];
  const use = async (first: number) => {
    const held = Array.from({ length: 16 }, () => Buffer.alloc(BLOCK));
    for (; running; done++) {
      const at = randomInt(held.length);
      const offset = (first + at) * BLOCK;
      expect((await client.must(READ, offset, BLOCK)).equals(held[at])).toBe(true);
      await client.must(WRITE, offset, (held[at] = randomBytes(BLOCK)));
      if (randomInt(20) === 0) await client.must(FLUSH, 0, 0);
    }
  };
  const ended = Promise.all([0, 100, 200, 300].map(use));
  ended.catch(() => {});
  return {
    progress(target = done + 50) {
      return Promise.race([ended, expect.poll(() => done, { interval: 20 }).toBeGreaterThan(target)]);
    },
    stop: () => ((running = false), ended),
  };
}

test('its client sees no error from a switchover, a takedown, or a site that is killed, frozen or cut off', async () => {
  const cluster = await twoNodes();
  const { operator } = cluster;
  await cluster.cli('volume create disk --size 1GiB');
  const attached = await attach(cluster, `disk --socket ${scratch()}/nbd --holder vm`);
  const load = keepUsing(await NbdClient.open(attached.uri, ''));
  const movesTo = async (node: string) => {
    await load.progress();
    await expect.poll(() => attached.nodes().at(-1)).toBe(node);
  };
  await movesTo('a1');
  await operator.change({ kind: 'switchover', newPrimary: 'b' });
  await movesTo('b1');
  await operator.change({ kind: 'takedown', pile: 'b' });
  await movesTo('a1');
  await operator.change({ kind: 'rejoin', pile: 'b' });

  await cluster.signal({ pile: 'a' }, 'SIGSTOP');
  await operator.change({ kind: 'failover', piles: ['a'] });
  await movesTo('b1');
  await cluster.signal({ pile: 'a' }, 'SIGCONT');
  await operator.change({ kind: 'rejoin', pile: 'a' });

  await cluster.isolate('b');
  await cluster.cli('failover --pile b --yes', 0, cluster.piles[0].config);
  await movesTo('a1');
  await cluster.isolate(null);
  await operator.change({ kind: 'rejoin', pile: 'b' });

  await cluster.kill({ pile: 'a' });
  await operator.change({ kind: 'failover', piles: ['a'] });
  await movesTo('b1');
  await load.stop();
  attached.child.kill('SIGTERM');
  expect([await attached.exited, await holderOf(cluster, 'disk')]).toEqual([0, null]);
  await cluster.cli('volume delete disk');
});

test('when every replica loses unflushed writes, attach sends them again, and a stock holder is told', async () => {
  const cluster = await twoNodes();
  const { nbd } = cluster.node('a1');
  const files = () =>
    ['a1', 'b1'].flatMap((node) => {
      const folder = join(cluster.node(node).dataDir, 'store', 'volumes');
      return readdirSync(folder).map((name) => join(folder, name));
    });
  await expect.poll(files).toEqual([]);
  for (const name of ['kept', 'stock']) await cluster.cli(`volume create ${name} --size 1GiB`);
  const { uri } = await attach(cluster, `kept --socket ${scratch()}/nbd`);
  const [client, stock] = [await NbdClient.open(uri, 'kept'), await NbdClient.open(nbd, 'stock+vm')];
  // A region that is in use is not flushed by itself.
  const keepBusy = async (one: NbdClient) => {
    for (;;)
      await one.must(WRITE, 8 * MiB, Buffer.alloc(BLOCK)).then(() => new Promise((done) => setTimeout(done, 20)));
  };
  const data = randomBytes(3 * BLOCK);
  for (const one of [client, stock]) {
    keepBusy(one).catch(() => {});
    await one.must(WRITE, 0, data);
  }
  await client.must(TRIM, BLOCK, BLOCK);
  await client.must(WRITE, 2 * BLOCK + 7, Buffer.from('later'));

  for (const node of ['a1', 'b1']) await cluster.signal({ node }, 'SIGSTOP');
  for (const node of ['a1', 'b1']) await cluster.kill({ node });
  for (const path of files()) {
    // As if neither the first blocks nor their checksums had reached the drive.
    const file = openSync(path, 'r+');
    writeSync(file, Buffer.alloc(12), 0, 12, 0);
    writeSync(file, Buffer.alloc(data.length), 0, data.length, MiB);
    closeSync(file);
  }
  for (const node of ['a1', 'b1']) await cluster.start({ node });
  const expected = Buffer.from(data).fill(0, BLOCK, 2 * BLOCK);
  expected.write('later', 2 * BLOCK + 7);
  expect((await client.must(READ, 0, data.length)).equals(expected)).toBe(true);
  await client.must(FLUSH, 0, 0);

  const flushes = async (count: number) => {
    const again = await NbdClient.open(nbd, 'stock+vm');
    expect(await again.must(READ, 0, BLOCK)).toEqual(Buffer.alloc(BLOCK));
    const errnos = [];
    while (errnos.length < count) errnos.push((await again.request(FLUSH, 0, 0)).errno);
    return errnos;
  };
  // The client may not have got the first reply, but has got the second if it flushes again.
  expect([await flushes(1), await flushes(2), await flushes(1)]).toEqual([[5], [5, 0], [0]]);
});

test.skipIf(lacks('python3') || lacks('nbdinfo'))(
  'rivals are refused, force or supersede, and the loser exits 3',
  async () => {
    const cluster = await twoNodes();
    const dir = scratch();
    await cluster.cli('volume create db --size 1MiB');
    const refused = async (line: string, code = 3) => (await cluster.cli(`volume attach ${line}`, code)).error.message;
    const listen = `import socket; s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind('${dir}/notify'); print(s.recv(99).decode())`;
    const systemd = background('python3', ['-c', listen]);
    await expect.poll(() => existsSync(`${dir}/notify`)).toBe(true);
    const first = await attach(cluster, `db --socket ${dir}/one --holder one`, { NOTIFY_SOCKET: `${dir}/notify` });
    await expect.poll(() => systemd.stdout).toBe('READY=1\n');
    const client = await NbdClient.open(first.uri, 'db');
    await client.must(WRITE, BLOCK, Buffer.alloc(BLOCK, 1), FUA);
    expect(await succeeds('nbdinfo', '--map', first.uri)).toMatch(/ 4096 +4096 +0 +data/);
    await cluster.cli('volume create large --size 96MiB');
    const large = await attach(cluster, `large --socket ${dir}/large`);
    writeFileSync(`${dir}/in`, randomBytes(96 * MiB));
    await succeeds('nbdcopy', `${dir}/in`, large.uri);
    await succeeds('nbdcopy', large.uri, `${dir}/out`);
    await succeeds('cmp', `${dir}/in`, `${dir}/out`);
    await cluster.cli('volume resize db --size 2MiB');
    await expect.poll(async () => (await NbdClient.open(first.uri, '')).sizeBytes).toBe(2 * MiB);

    writeFileSync(`${dir}/file`, 'precious');
    expect([
      await refused(`db --socket ${dir}/two --holder two`),
      await refused(`db --socket ${dir}/two --holder two --force --if-primary b`),
      await refused(`db --socket ${dir}/one --holder one`, 2),
      await refused(`db --socket ${dir}/file --holder one`, 2),
      await refused(`absent --socket ${dir}/two`, 2),
      await refused('db --listen 192.0.2.1:10809', 2),
      await refused(`db --socket ${dir}/${'x'.repeat(120)}`, 2),
      await refused('db', 2),
    ]).toEqual(
      [
        'held by one',
        'pile a serves it',
        'Cannot listen',
        'Cannot listen',
        'no volume',
        'Anyone',
        'too long',
        'one address',
      ].map((part) => expect.stringContaining(part)),
    );
    expect([readFileSync(`${dir}/file`, 'utf8'), existsSync(`${dir}/two`)]).toEqual(['precious', false]);
    const reader = await Attachment.open(cluster.operator.spec, 'db', { socket: `${dir}/reader`, readOnly: true });
    const reading = await NbdClient.open(reader.uri, '');
    expect([(await reading.must(READ, BLOCK, 1))[0], (await reading.request(TRIM, 0, BLOCK)).errno]).toEqual([1, 1]);
    await reader.close();

    const second = await attach(cluster, `db --socket ${dir}/two --holder two --force --if-primary a`);
    await expect(client.request(WRITE, BLOCK, Buffer.alloc(BLOCK, 2))).rejects.toThrow();
    expect([await first.exited, first.stderr]).toEqual([3, expect.stringContaining('two has it now')]);
    const twin = await attach(cluster, `db --socket ${dir}/twin --holder two`);
    expect(await second.exited).toBe(3);
    twin.child.kill('SIGKILL');
    await twin.exited;
    const restarted = await Attachment.open(cluster.operator.spec, 'db', { socket: `${dir}/twin`, holder: 'two' });
    await restarted.close();
    expect(await refused(`db --socket ${dir}/one --holder one`)).toContain('barred');
    await cluster.kill({ node: 'b1' });
    expect(await refused(`db --socket ${dir}/two --holder two --timeout 1s`, 4)).toMatch(
      /a1: no answer; b1: .*ECONNREFUSED/,
    );
  },
);

test.skipIf(lacks('nbdinfo'))('over TLS it needs only a client certificate, which may be limited', async () => {
  const cluster = await startCluster({ secure: true });
  const { dir } = cluster;
  for (const name of ['mine', 'other']) await cluster.cli(`volume create ${name} --size 1MiB`);
  expect((await cluster.cli('certs client vm --volume mine')).written).toHaveLength(3);
  expect((await cluster.cli('certs client vm --volume mine')).written).toEqual([]);
  await cluster.cli('certs client vm --volume other', 3);
  await cluster.cli('certs client ../vm', 2);
  await cluster.cli('certs client backup --read-only');
  const certs = (client: string) => `${dir}/certs/nbd-clients/${client}`;
  const info = async (client: string, name: string, ...flags: string[]) =>
    exec('nbdinfo', [...flags, `${cluster.node('b1').nbd}/${name}?tls-certificates=${certs(client)}`]);
  expect([
    JSON.parse((await info('vm', '', '--list', '--json')).output).exports.map((one) => one['export-name']),
    (await info('vm', 'other', '--size')).code,
    (await info('backup', 'other', '--is', 'read-only')).code,
    (await info('backup', 'other+vm', '--size')).code,
  ]).toEqual([['mine'], 1, 0, 1]);
  for (const [volume, client] of [
    ['other', 'vm'],
    ['mine', 'backup'],
  ])
    await cluster.cli(`volume attach ${volume} --socket ${dir}/nbd --certs ${certs(client)}`, 3);

  for (const file of ['operator.pem', 'operator.key', 'ca.pem']) rmSync(join(dir, 'certs', file));
  for (const etcd of cluster.piles) process.kill(etcd.etcd[0].pid, 'SIGKILL');
  const attached = await attach(cluster, `mine --socket ${dir}/nbd --certs ${certs('vm')}`);
  const client = await NbdClient.open(attached.uri, '');
  const data = randomBytes(MiB);
  await client.must(WRITE, 0, data);
  expect((await client.must(READ, 0, MiB)).equals(data)).toBe(true);
  attached.child.kill('SIGTERM');
  expect(await attached.exited).toBe(0);
  await succeeds('cp', `${certs('vm')}/ca-cert.pem`, join(dir, 'certs', 'ca.pem'));
});
