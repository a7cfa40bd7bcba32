import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { pack } from '../../dist/frontends/nbd/protocol.js';
import { DISC, FLUSH, FUA, NbdClient, READ, string, TRIM, WRITE } from '../support/nbd-client.js';
import { exec, lacks } from '../support/programs.js';
import { sharedCluster, startCluster } from '../support/real-cluster.js';

const [EPERM, POLICY, UNKNOWN] = [1, -2, -6];
const twoNodes = sharedCluster({ set: { clientTimeout: '2s' } });
const block = (text: string) => Buffer.alloc(4096, text);
const closes = ({ wire }: NbdClient) => expect.poll(() => wire.stream.destroyed).toBe(true);

test.skipIf(lacks('nbdinfo'))('a volume has one holder, whose newest connection alone writes', async () => {
  const cluster = await twoNodes();
  await cluster.cli('volume create disk --size 1GiB');
  const open = (node: string, name: string) => NbdClient.open(cluster.node(node).nbd, name);
  const answerTo = async (name: string) =>
    (await NbdClient.greet(cluster.node('b1').nbd)).option(7, Buffer.concat([string(name), pack([2, 0])]));
  const listed = async () => (await cluster.cli('volume list')).volumes.find(({ name }) => name === 'disk');
  const flagsOf = async (name: string) => {
    const { output } = await exec('nbdinfo', ['--no-content', '--json', `${cluster.node('b1').nbd}/${name}`]);
    const [{ is_read_only, can_multi_conn }] = JSON.parse(output).exports;
    return { is_read_only, can_multi_conn };
  };

  const early = await open('a1', 'disk');
  await early.must(WRITE, 0, block('free'));
  expect(await flagsOf('disk+one')).toEqual({ is_read_only: false, can_multi_conn: false });
  await expect.poll(listed).toMatchObject({ holder: null });
  const first = await open('a1', 'disk+one');
  await first.must(WRITE, 0, block('first'), FUA);
  expect([await answerTo('disk+two'), await answerTo('disk+'), await answerTo('disk+a/b')]).toEqual([
    POLICY,
    UNKNOWN,
    UNKNOWN,
  ]);
  expect(await flagsOf('disk')).toEqual({ is_read_only: true, can_multi_conn: true });
  const late = await open('b1', 'disk');
  const intrusions = async () =>
    Promise.all(
      [early, late].flatMap((plain) => [plain.request(WRITE, 0, block('plain')), plain.request(TRIM, 0, 4096)]),
    );
  expect((await intrusions()).map(({ errno }) => errno)).toEqual(Array(4).fill(EPERM));
  expect(await late.must(READ, 0, 4096)).toEqual(block('first'));
  expect((await cluster.cli('status')).volumes[0].holder).toBe('one');
  expect((await cluster.cli('volume delete disk', 3)).error.message).toContain('held by one');

  await cluster.operator.change({ kind: 'switchover', newPrimary: 'b' });
  await first.must(WRITE, 0, block('moved'));
  const second = await open('b1', 'disk+one');
  await expect(first.request(WRITE, 0, block('stale'))).rejects.toThrow();
  const third = await open('a1', 'disk+one');
  await closes(second);
  expect(await third.must(READ, 0, 4096)).toEqual(block('moved'));

  await cluster.cli('volume detach disk', 2);
  expect(await cluster.cli('volume detach disk --dry-run')).toEqual({ name: 'disk', holder: 'one', changed: true });
  await third.must(FLUSH, 0, 0);
  expect((await cluster.cli('volume detach disk --yes')).changed).toBe(true);
  expect((await cluster.cli('volume detach disk --yes')).changed).toBe(false);
  await closes(third);
  const rival = await open('a1', 'disk+two');
  rival.request(DISC, 0, 0).catch(() => {});
  await closes(rival);
  expect([await listed(), await answerTo('disk+one')]).toMatchObject([{ holder: null, barred: ['one'] }, POLICY]);
  expect((await intrusions()).map(({ errno }) => errno)).toEqual(Array(4).fill(EPERM));
  await (await open('b1', 'disk')).must(WRITE, 4096, block('free again'));

  expect((await cluster.cli('volume allow disk --holder one')).changed).toBe(true);
  expect((await cluster.cli('volume allow disk --holder one')).changed).toBe(false);
  await open('b1', 'disk+one');
  await cluster.kill({ pile: 'b' });
  await cluster.operator.change({ kind: 'failover', piles: ['b'] });
  expect(await listed()).toMatchObject({ holder: 'one', barred: [] });
  expect((await cluster.cli('volume delete disk --force')).changed).toBe(true);
});

test('a node that is taken down or stopped answers what it has taken, and closes instead of failing a request', async () => {
  const cluster = await twoNodes();
  await cluster.cli('volume create busy --size 1GiB');
  const leave = async (node: string, work: () => Promise<unknown>) => {
    const { nbd, s3 } = cluster.node(node);
    const [busy, idle] = [await NbdClient.open(nbd, 'busy'), await NbdClient.open(nbd, 'busy')];
    const keptAlive = connect(Number(new URL(s3).port), '127.0.0.1').resume();
    keptAlive.write('GET / HTTP/1.1\r\nHost: s3\r\n\r\n');
    await once(keptAlive, 'data');
    const errnos = new Set();
    const write = async (offset: number) => {
      for (;;) errnos.add((await busy.request(WRITE, offset, block('x'))).errno);
    };
    await Promise.all([Promise.allSettled([0, 1, 2, 3].map((index) => write(index * 4096))), work()]);
    expect([...errnos]).toEqual([0]);
    await closes(idle);
    await expect.poll(() => keptAlive.destroyed, { timeout: 10_000 }).toBe(true);
  };
  await leave('a1', () => cluster.operator.change({ kind: 'takedown', pile: 'a' }));
  await leave('b1', () => cluster.signal({ node: 'b1' }, 'SIGTERM'));
  await cluster.kill({ node: 'b1' });
});

test('a payload may take any time while it moves, and not clientTimeout while it does not', async () => {
  const cluster = await twoNodes();
  await cluster.cli('volume create slow --size 1GiB');
  const data = randomBytes(4096);
  const begin = async () => {
    const { wire } = await NbdClient.greet(cluster.node('a1').nbd);
    await wire.write(Buffer.from('IHAVEOPT'), pack([4, 1]), string('slow'));
    await wire.read(10);
    await wire.write(pack([4, 0x25609513], [2, 0], [2, WRITE], [8, 1], [8, 0], [4, data.length]));
    return wire;
  };
  const [steady, stalled] = [await begin(), await begin()];
  let sent = 0;
  for (; !stalled.stream.destroyed || sent < 40; await sleep(100)) await steady.write(data.subarray(sent, ++sent));
  await steady.write(data.subarray(sent));
  expect((await steady.read(16)).readUInt32BE(4)).toBe(0);
});

test('a write or a handshake that lay in a frozen node does nothing to what its holder has done since', async () => {
  const cluster = await startCluster({ nodes: 3, redundancy: ['none', 'mirror-3'] });
  await cluster.cli('volume create disk --size 1GiB');
  const frozen = await NbdClient.open(cluster.node('b1').nbd, 'disk+vm');
  const { wire: abandoned } = await NbdClient.greet(cluster.node('b1').nbd);
  await cluster.signal({ node: 'b1' }, 'SIGSTOP');
  await abandoned.write(Buffer.from('IHAVEOPT'), pack([4, 1]), string('disk+vm'));
  abandoned.stream.end();
  const original = frozen.request(WRITE, 0, block('1')).catch(() => 'closed');
  const again = await NbdClient.open(cluster.node('a1').nbd, 'disk+vm');
  for (const text of ['1', '2']) await again.must(WRITE, 0, block(text));
  await again.must(FLUSH, 0, 0);
  await cluster.signal({ node: 'b1' }, 'SIGCONT');
  await expect(abandoned.read(10)).rejects.toThrow();
  expect([await original, await again.must(READ, 0, 4096)]).toEqual(['closed', block('2')]);
});
