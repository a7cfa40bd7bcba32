import { expect, test } from 'vitest';
import { openDisk } from '../../../src/disk/open.js';
import { MemoryStorage, testRuntime } from '../../support/memory.js';
import { block, textOf } from '../../support/memory-volume.js';
import { outcome } from '../../support/turns.js';

const SHARE = '0'.repeat(12);
const STAMP = { actor: { tablet: 1, generation: 1 }, row: 0, dagtag: 1, floor: 0 };

async function boot(storage: MemoryStorage) {
  const crashes = [];
  const runtime = testRuntime((error) => void crashes.push(error.code));
  const parts = { storeId: 'unit', folder: storage.folder(), index: storage.index.open() };
  const disk = await openDisk(runtime, parts, storage.volumes.folder());
  const { replicas } = disk;
  return {
    disk,
    crashes,
    create: () => replicas.createRow(SHARE, STAMP),
    flush: () => replicas.flushRow(SHARE, STAMP),
    write: (text) => replicas.writeRow(SHARE, { ...STAMP, blocks: [0], data: [block(text)], holes: [] }),
    read: async () => textOf((await replicas.readRow(SHARE, { ...STAMP, extents: [[0, 1]] })).data[0]),
  };
}

async function withUnflushedWrite() {
  const storage = new MemoryStorage();
  const node = await boot(storage);
  await node.create();
  // A client that flushed after each write would have its next one synced at once.
  for (const text of ['older', 'old']) await node.write(text);
  await node.flush();
  await node.write('new');
  return { storage, node };
}

function afterPowerLoss(storage: MemoryStorage) {
  for (const folder of [storage, storage.volumes]) folder.losePower();
  return boot(storage);
}

test.each(['flush', 'create', 'next start'])(
  'what the failed sync of a %s lost is not read from the page cache, and can be written again',
  async (how) => {
    const { storage, node } = await withUnflushedWrite();
    storage.volumes.failSync = true;
    expect(await outcome(how === 'next start' ? (await boot(storage)).read() : node[how]())).toBe('failed');
    storage.volumes.failSync = false;
    const next = await boot(storage);
    expect(await next.read()).toBe('old');
    await next.write('new');
    await next.flush();
    expect(await (await afterPowerLoss(storage)).read()).toBe('new');
  },
);

test('after a mere kill, an unflushed write is kept, and durable once it has been read', async () => {
  const { storage } = await withUnflushedWrite();
  expect(await (await boot(storage)).read()).toBe('new');
  expect(await (await afterPowerLoss(storage)).read()).toBe('new');
});

test('the journal drops a record whose sync failed, and keeps those before and after it', async () => {
  const storage = new MemoryStorage();
  const { disk } = await boot(storage);
  await disk.remember('before');
  storage.failSync = true;
  expect(await outcome(disk.remember('lost'))).toBe('failed');
  storage.failSync = false;
  const next = await boot(storage);
  expect(next.disk.heard).toBe('before');
  await next.disk.remember('after');
  expect((await afterPowerLoss(storage)).disk.heard).toBe('after');
});

test('a failed sync stops the node, and none succeeds meanwhile', async () => {
  const { storage, node } = await withUnflushedWrite();
  storage.volumes.failSync = true;
  expect(await outcome(node.flush())).toBe('failed');
  storage.volumes.failSync = false;
  expect([await outcome(node.flush()), node.crashes]).toEqual(['failed', ['EIO']]);
});

test('a failure from before the start, which a row reports once, does not stop the node again', async () => {
  const { storage } = await withUnflushedWrite();
  let syncs = 0;
  const [file] = storage.volumes.files.values();
  const { beginSync } = file;
  file.beginSync = () => {
    storage.volumes.failSync = syncs++ === 0;
    return beginSync.call(file);
  };
  const next = await boot(storage);
  expect([await next.read(), next.crashes]).toEqual(['old', []]);
});
