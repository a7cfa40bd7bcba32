import { expect, test } from 'vitest';
import { openDisk } from '../../src/disk/open.js';
import { deferred } from '../../src/runtime/tasks.js';
import { block, MiB, textOf } from '../support/memory-volume.js';
import { MemoryStorage, testRuntime } from '../support/memory.js';
import { outcome, turns } from '../support/turns.js';

const SHARE = '0'.repeat(12);
const STAMP = { actor: { tablet: 1, generation: 1 }, row: 0, dagtag: 1, floor: 0 };
/** Each in another MiB of the row. */
const BLOCKS = [0, 300, 262_143];

/** `hold(what)` keeps the next such call on a row's file from ending until the result is called. */
async function boot(storage: MemoryStorage, badSector = -1) {
  const [held, writes] = [new Map(), [] as number[]];
  let dead = false;
  const alive = async (work) => (dead ? new Promise(() => {}) : work());
  const folder = storage.volumes.folder(alive);
  const open = async (...args) => {
    const file = await folder.open(...args);
    const call = async (what, ...rest) => {
      const gate = held.get(what);
      held.delete(what);
      await gate;
      if (what === 'write') writes.push(rest[0]);
      // A process that is killed in a sync takes the error with it.
      return file[what](...rest).finally(() => (dead ||= what === 'sync' && storage.volumes.failSync));
    };
    const read = (offset, length) =>
      offset <= badSector && badSector < offset + length
        ? Promise.reject(Object.assign(new Error(), { code: 'EIO' }))
        : file.read(offset, length);
    return { ...file, read, write: (...rest) => call('write', ...rest), sync: () => call('sync') };
  };
  const parts = { storeId: 'unit', folder: storage.folder(alive), index: storage.index.open() };
  const disk = await openDisk(
    testRuntime(() => {}),
    parts,
    { ...folder, open },
  );
  const { replicas } = disk;
  return {
    disk,
    writes,
    create: () => replicas.createRow(SHARE, STAMP),
    flush: () => replicas.flushRow(SHARE, STAMP),
    write: (at, text) => replicas.writeRow(SHARE, { ...STAMP, blocks: [at], data: [block(text)], holes: [] }),
    read: async () =>
      (await replicas.readRow(SHARE, { ...STAMP, extents: BLOCKS.map((at) => [at, 1]) })).data.map(textOf),
    hold(what) {
      const gate = deferred();
      held.set(what, gate.promise);
      return gate.resolve;
    },
  };
}

async function withOldRow() {
  const storage = new MemoryStorage();
  const node = await boot(storage);
  await node.create();
  for (const at of BLOCKS) await node.write(at, 'old');
  await node.flush();
  return { storage, node };
}

/** What the row holds once a new process has flushed it and the power has failed. */
async function durable(storage: MemoryStorage, badSector = -1) {
  storage.failSync = storage.volumes.failSync = false;
  await (await boot(storage, badSector)).flush();
  for (const folder of [storage, storage.volumes]) folder.losePower();
  return (await boot(storage)).read();
}

test.each(['flush', 'create'])('a node that dies in the failed sync of a %s writes its pages again', async (how) => {
  const { storage, node } = await withOldRow();
  await node.write(BLOCKS[2], 'new');
  storage.volumes.failSync = true;
  expect(await outcome(node[how]())).toBe('failed');
  expect(await durable(storage)).toEqual(['old', 'old', 'new']);
});

test('so it does with writes that outlasted the sync before, or began during the one that failed', async () => {
  const { storage, node } = await withOldRow();
  await node.write(BLOCKS[0], 'new');
  const endWrite = node.hold('write');
  const slow = node.write(BLOCKS[1], 'new');
  await turns();
  await node.flush();
  endWrite();
  await slow;
  const endSync = node.hold('sync');
  const flush = node.flush().catch(() => 'failed');
  await turns();
  await node.write(BLOCKS[2], 'new');
  storage.volumes.failSync = true;
  endSync();
  expect([await flush, await durable(storage)]).toEqual(['failed', ['new', 'new', 'new']]);
});

test('so it does with what an earlier process left unsynced', async () => {
  const { storage, node } = await withOldRow();
  await node.write(BLOCKS[1], 'new');
  const next = await boot(storage);
  storage.volumes.failSync = true;
  expect(await outcome(next.flush())).toBe('failed');
  expect(await durable(storage)).toEqual(['old', 'new', 'old']);
});

test("so it does with the journal's last record", async () => {
  const { storage, node } = await withOldRow();
  storage.failSync = true;
  expect(await outcome(node.disk.remember('kept'))).toBe('failed');
  await durable(storage);
  expect((await boot(storage)).disk.heard).toBe('kept');
});

test('no sync succeeds after one has failed', async () => {
  const storage = new MemoryStorage();
  const parts = { storeId: 'unit', folder: storage.folder(), index: storage.index.open() };
  const crashes = [];
  const runtime = testRuntime((error) => void crashes.push(error.code));
  const { replicas } = await openDisk(runtime, parts, storage.volumes.folder());
  storage.volumes.failSync = true;
  expect(await outcome(replicas.createRow(SHARE, STAMP))).toBe('failed');
  storage.volumes.failSync = false;
  expect([await outcome(replicas.flushRow(SHARE, STAMP)), crashes]).toEqual(['failed', ['EIO']]);
});

test('a sync that cannot be noted does not start, and a later one covers its writes', async () => {
  const { storage, node } = await withOldRow();
  await node.write(BLOCKS[1], 'new');
  storage.failWrites = storage.volumes.failSync = true;
  for (let attempt = 0; attempt < 20; attempt++) await expect(node.flush()).rejects.toMatchObject({ code: 'CORRUPT' });
  storage.failWrites = false;
  await expect(node.flush()).rejects.toMatchObject({ code: 'UNREACHABLE' });
  expect(await durable(storage)).toEqual(['old', 'new', 'old']);
});

test('a start writes again only the MiBs of a sync that was under way', async () => {
  const { storage, node } = await withOldRow();
  await node.write(BLOCKS[1], 'new');
  expect((await boot(storage)).writes).toEqual([]);
  node.hold('sync');
  void node.flush();
  await turns();
  expect((await boot(storage)).writes).toEqual([0, MiB + BLOCKS[1] * 4096]);
});

test.each(['a bad sector', 'a hole on a full disk'])(
  '%s beside such a page does not keep it from the disk',
  async (what) => {
    const { storage, node } = await withOldRow();
    const [file] = storage.volumes.files.values();
    const beside = MiB + (BLOCKS[1] - 1) * 4096;
    for (const at of [BLOCKS[1] - 1, BLOCKS[1]]) await node.write(at, 'new');
    storage.volumes.failSync = true;
    expect(await outcome(node.flush())).toBe('failed');
    if (what !== 'a bad sector') {
      file.punch(beside, 4096);
      storage.volumes.freeBytes = 0;
    }
    expect(await durable(storage, what === 'a bad sector' ? beside : -1)).toEqual(['old', 'new', 'old']);
  },
);

test('writing a whole row again takes no new space, and passes an unreadable page of checksums', async () => {
  const { storage } = await withOldRow();
  const [file] = storage.volumes.files.values();
  const { size } = file.pages;
  const next = await boot(storage);
  next.hold('sync');
  void next.flush();
  await turns();
  expect((await boot(storage, 8192)).writes).toEqual(expect.arrayContaining(BLOCKS.map((at) => MiB + at * 4096)));
  expect(file.pages.size).toBe(size);
});
