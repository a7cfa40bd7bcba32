import { spawnSync } from 'node:child_process';
import { hash, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { flipIn, logOf, pidOf, storeOf } from '../support/damage.js';
import { FLUSH, FUA, NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { type RealCluster, startCluster } from '../support/real-cluster.js';

const MiB = 2 ** 20;
const connect = (cluster: RealCluster, node: string) => NbdClient.open(cluster.node(node).nbd, 'disk');
const put = async (cluster: RealCluster, key: string, body: Buffer) =>
  expect((await cluster.s3('a1', 'PUT', `/test/${key}`, body)).status).toBe(200);
const expectObject = async (cluster: RealCluster, key: string, body: Buffer) =>
  expect((await cluster.s3('a1', 'GET', `/test/${key}`)).body.equals(body), key).toBe(true);
const filesOf = (store: string) =>
  readdirSync(store)
    .filter((name) => statSync(join(store, name)).isFile())
    .map((name) => `${name} ${hash('sha1', readFileSync(join(store, name)))}`);

async function aStartThatFailsChangesNothing(cluster: RealCluster) {
  const [store, body] = [storeOf(cluster, 'a1'), randomBytes(20_000)];
  await put(cluster, 'kept', body);
  await cluster.kill({ node: 'a1' });
  const [identity, index] = ['identity.json', 'index.mdb'].map((name) => join(store, name));
  const sound = JSON.parse(readFileSync(identity, 'utf8'));
  const storeId = sound.storeId.replace(/\d/, (digit) => digit ^ 1);
  const formatOne = JSON.stringify({ format: 1, cluster: sound.cluster, node: 'a1', storeId });
  for (const [path, bytes, cause] of [
    [identity, JSON.stringify({ ...sound, storeId }), 'identity.json is damaged'],
    [identity, formatOne, 'The journal was not written by store'],
    [index, readFileSync(join(storeOf(cluster, 'b1'), 'index.mdb')), 'belongs to another store'],
  ]) {
    const original = readFileSync(path);
    writeFileSync(path, bytes);
    const before = filesOf(store);
    await expect(cluster.start({ node: 'a1' })).rejects.toThrow(cause);
    expect(filesOf(store)).toEqual(before);
    writeFileSync(path, original);
  }
  await cluster.start({ node: 'a1' });
  await expectObject(cluster, 'kept', body);
}

async function aRowThatWasCutIsReadElsewhereAndMended(cluster: RealCluster) {
  const data = randomBytes(MiB);
  await (await connect(cluster, 'a1')).must(WRITE, MiB, data, FUA);
  const states = async () => (await cluster.cli('status')).volumes[0].replicas.map(({ state }) => state).join();
  await expect.poll(states).toBe('clean,clean');
  const folder = join(storeOf(cluster, 'a1'), 'volumes');
  const row = join(folder, readdirSync(folder)[0]);
  await cluster.kill({ node: 'a1' });
  truncateSync(row, 0);
  await cluster.start({ node: 'a1' });
  expect((await (await connect(cluster, 'a1')).must(READ, MiB, MiB)).equals(data)).toBe(true);
  await expect.poll(() => readFileSync(row).includes(data)).toBe(true);
}

async function onlyUnflushedChunksAreCompared(cluster: RealCluster) {
  const disk = await connect(cluster, 'a1');
  const regions = [1, 2, 3, 4].map((region) => region * 64 * MiB);
  for (const offset of regions) await disk.must(WRITE, offset, randomBytes(8 * MiB));
  await disk.must(FLUSH, 0, 0);
  await Promise.all(regions.map((offset) => disk.must(WRITE, offset + 32 * MiB, randomBytes(4096))));
  const io = `/proc/${await pidOf(cluster, 'a1')}/io`;
  const readBytes = () => Number(/rchar: (\d+)/.exec(readFileSync(io, 'utf8'))[1]);
  const before = readBytes();
  await cluster.kill({ node: 'b1' });
  await cluster.start({ node: 'b1' });
  await disk.must(FLUSH, 0, 0);
  expect(readBytes() - before).toBeLessThan(8 * MiB);
}

async function aBadIndexEntryDoesNotStopCollection(cluster: RealCluster) {
  const store = storeOf(cluster, 'b1');
  const [index, body] = [join(store, 'index.mdb'), randomBytes(0xabcde)];
  const holdsIt = () =>
    readdirSync(store).some((name) => name.endsWith('.log') && readFileSync(join(store, name)).includes(body));
  await put(cluster, 'doomed', body);
  // Garbage brings a checkpoint about. A blob's key ends in its size.
  await expect
    .poll(() => put(cluster, 'churn', randomBytes(2 * MiB)).then(() => readFileSync(index).includes('0abcde')))
    .toBe(true);
  await cluster.kill({ node: 'b1' });
  for (const { index: at } of readFileSync(index, 'latin1').matchAll(/0abcde/g)) flipIn(index, () => at + 12);
  await cluster.start({ node: 'b1' });
  await expectObject(cluster, 'doomed', body);
  for (const key of ['doomed', 'churn']) expect((await cluster.s3('a1', 'DELETE', `/test/${key}`)).status).toBe(204);
  await expect.poll(holdsIt).toBe(false);
}

async function aStoreThatTurnsReadOnlyStopsItsNodeWithACause(cluster: RealCluster) {
  const chattr = (flag: string) => spawnSync('chattr', ['-R', flag, storeOf(cluster, 'b1')]).status;
  onTestFinished(() => void chattr('-i'));
  // It needs root, and a file system that has the flag.
  if (chattr('+i') !== 0) return;
  const held = put(cluster, 'held', Buffer.from('held'));
  await expect.poll(() => pidOf(cluster, 'b1')).toBe(null);
  expect(logOf(cluster, 'b1')).toMatch(/may not write to .*\n.*lsattr/);
  chattr('-i');
  await cluster.start({ node: 'b1' });
  await held;
}

test('one cluster lives through damage to each kind of file, and ends healthy', async () => {
  const cluster = await startCluster({ set: { requestTimeout: '50s' } });
  await cluster.cli('volume create disk --size 1GiB');
  for (const fault of [
    aStartThatFailsChangesNothing,
    aRowThatWasCutIsReadElsewhereAndMended,
    onlyUnflushedChunksAreCompared,
    aBadIndexEntryDoesNotStopCollection,
    aStoreThatTurnsReadOnlyStopsItsNodeWithACause,
  ]) {
    await fault(cluster);
    await expect
      .poll(async () => (await cluster.operator.status()).status.problems, { message: fault.name })
      .toEqual([]);
  }
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0 });
});
