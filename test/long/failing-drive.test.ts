import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { openLmdbIndex } from '../../dist/disk/engine/index-store.js';
import { isOutOfSpace } from '../../dist/disk/engine/space-guard.js';
import { ignore } from '../../dist/runtime/tasks.js';
import { FUA, NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { type RealCluster, scratch, startCluster } from '../support/real-cluster.js';
import { nodeStatus } from '../support/redundancy.js';

const MiB = 2 ** 20;

/** Mounts ext4 on a sparse file, whose writes to new blocks fail while the tmpfs under it is full. */
function driveAt(folder: string) {
  const under = scratch();
  const [drive, junk] = [join(under, 'drive'), join(under, 'junk')];
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=48m', 'none', under]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', under]));
  execFileSync('mkfs.ext4', ['-q', '-b', '4096', '-O', '^has_journal', '-E', 'lazy_itable_init=0', drive, '256M']);
  mkdirSync(folder, { recursive: true });
  const mount = () => execFileSync('mount', ['-o', 'loop,errors=continue', drive, folder]);
  const unmount = () => void execFileSync('umount', [folder]);
  mount();
  onTestFinished(unmount);
  return {
    fail() {
      execFileSync('sync', ['--file-system', folder]);
      expect(() => writeFileSync(junk, Buffer.alloc(48 * MiB))).toThrow('ENOSPC');
    },
    mend: () => rmSync(junk),
    remount() {
      unmount();
      mount();
    },
  };
}

/** Each writes durably through pile a, and reads through pile b. */
const CLIENTS = {
  async object(cluster: RealCluster) {
    return {
      write: async (at, data) => expect((await cluster.s3('a1', 'PUT', `/test/${at}`, data)).status).toBe(200),
      read: async (at) => (await cluster.s3('b1', 'GET', `/test/${at}`)).body,
    };
  },
  async volume(cluster: RealCluster) {
    await cluster.cli('volume create disk --size 1GiB');
    const open = (node) => NbdClient.open(cluster.node(node).nbd, 'disk');
    const writer = await open('a1');
    return {
      write: (at, data) => writer.must(WRITE, at * MiB, data, FUA),
      read: async (at) => (await open('b1')).must(READ, at * MiB, MiB),
    };
  },
};

test.each(Object.keys(CLIENTS))(
  'a write to a real ext4 that outlasts a failed sync is on the drive: %s',
  async (kind) => {
    const dir = scratch();
    const { fail, mend, remount } = driveAt(join(dir, 'b', 'b1'));
    // A loop device takes a write that fails halfway for a success. At this capacity each MiB starts a segment, in new blocks.
    const cluster = await startCluster({ set: { requestTimeout: '50s', capacity: '32MiB' } }, dir);
    const { write, read } = await CLIENTS[kind](cluster);
    const data = [0, 1, 2].map(() => randomBytes(MiB));

    await write(0, data[0]);
    fail();
    const held = write(1, data[1]);
    await expect.poll(async () => (await cluster.cli('dev status')).piles[1].nodes[0].pid).toBe(null);
    const log = () => readFileSync(join(dir, 'logs', 'b1.log'), 'utf8');
    expect(log()).toMatch(/The drive of .* failed a sync: (EIO|ENOSPC)/);
    mend();
    await cluster.start({ node: 'b1' });
    // Some kernels then give EIO for the blocks that were lost, and a tail that cannot be read may have been whole.
    if (kind === 'object' && /journal segment \d+ is unreadable at/.test(log())) {
      await expect.poll(async () => (await nodeStatus(cluster, 'b1')).store).toBe('damaged');
      for (const line of ['failover', 'rejoin']) await cluster.cli(`${line} --pile b --yes`);
    }
    await held;
    await write(2, data[2]);

    // Mounting it again empties the page cache, and without pile a nothing can be mended.
    await cluster.kill({ pile: 'a' });
    await cluster.kill({ node: 'b1' });
    remount();
    await cluster.start({ node: 'b1' });
    await cluster.operator.change({ kind: 'failover', piles: ['a'] });
    for (const [at, bytes] of data.entries()) expect((await read(at)).equals(bytes), String(at)).toBe(true);
  },
);

test('a checkpoint whose sync finds no space is not taken for a full disk, and holds once the index is opened again', async () => {
  const dir = scratch();
  const { fail, mend, remount } = driveAt(dir);
  async function open() {
    const opened = openLmdbIndex(join(dir, 'index.mdb'));
    if (await opened.inspect(ignore)) await opened.replace(async () => {}, ignore);
    return opened;
  }
  const entries = Array.from({ length: 5000 }, (_, value) => [`k${10_000 + value}`, { value, payload: null }]);
  let index = await open();
  onTestFinished(() => index.close());
  fail();
  expect(await index.write(entries).then(() => 'written', isOutOfSpace)).toBe(false);
  await index.close();
  mend();
  index = await open();
  await index.write(entries);
  await index.close();
  remount();
  index = await open();
  expect([...index.scan('k', 'l')]).toEqual(entries);
});
