import { statSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { openLmdbIndex } from '../../dist/disk/engine/index-store.js';
import { openStore } from '../../dist/distconf/open.js';
import { systemClock } from '../../dist/runtime/clock.js';
import { systemFolder } from '../../dist/runtime/files.js';
import { ignore } from '../../dist/runtime/tasks.js';
import { flipIn } from '../support/damage.js';
import { EtcdKeys, MemoryFolder, MemoryIndex } from '../support/memory-stores.js';
import { prepareCluster, scratch } from '../support/real-cluster.js';

/** Gives the same random steps to the simulator's store and the real one, and compares each answer. */
async function alike(stores: object[], step, take) {
  for (const args of fc.sample(step, { seed: 1, numRuns: 400 })) {
    const [simulated, real] = await Promise.all(stores.map((store) => take(store, ...args).catch(({ code }) => code)));
    expect(simulated, JSON.stringify(args)).toEqual(real);
  }
}

const key = fc.constantFrom('a', 'b', 'b1', 'c', 'd');

test('files in memory behave as real ones', () => {
  const kind = fc.constantFrom(
    'write',
    'write',
    'read',
    'readNow',
    'punch',
    'truncate',
    'evict',
    'remove',
    'rename',
    'list',
  );
  return alike(
    [new MemoryFolder().folder(), systemFolder(scratch())],
    fc.tuple(kind, key, fc.nat(20_000), fc.integer({ min: 1, max: 9000 })),
    async (folder, kind, name, offset, length) => {
      if (kind === 'remove') return folder.remove(name);
      if (kind === 'rename') return folder.rename(name, 'a');
      if (kind === 'list') return (await folder.list()).map((file) => `${file.name} ${file.sizeBytes}`).sort();
      const file = await folder.open(name, kind !== 'write');
      const done = {
        write: () => file.write(offset, [Buffer.alloc(length, length), Buffer.from('end')]),
        read: async () => (await file.read(offset, length)).toString('hex'),
        // A real file may decline, and then says so.
        readNow: async (into = Buffer.alloc(length)) =>
          (file.readNow(offset, into) ? into : await file.read(offset, length)).toString('hex'),
        punch: async () => void (await file.punch(offset - (offset % 4096), 4096)),
        truncate: () => file.truncate(offset),
        evict: () => file.evict(),
      }[kind]();
      return done.finally(() => file.close());
    },
  );
});

test('any number of real files can be evicted at once', async () => {
  const file = await systemFolder(scratch()).open('a');
  onTestFinished(() => file.close());
  await expect(Promise.all(Array.from({ length: 2000 }, () => file.evict()))).resolves.toHaveLength(2000);
});

test('the index in memory behaves as LMDB', async () => {
  const lmdb = openLmdbIndex(join(scratch(), 'index.mdb'));
  onTestFinished(() => lmdb.close());
  return alike(
    [new MemoryIndex().open(), lmdb],
    fc.tuple(key, key, key, fc.option(fc.nat(), { freq: 3 })),
    async (index, name, start, end, value) => {
      await index.write([[name, value === null ? null : { value, payload: null }]]);
      return [index.get(start), start === end ? null : [...index.scan(start, end)]];
    },
  );
});

test.each([
  ['key', 'key-5', 4, 3],
  ['value', 'value-5', 0, 0],
])('a flipped bit in a %s is never an absence, in memory as in LMDB', async (_, text, offset, bit) => {
  const [path, memory] = [join(scratch(), 'index.mdb'), new MemoryIndex()];
  const indexes = [memory.open(), openLmdbIndex(path)];
  onTestFinished(() => indexes[1].close());
  const entries = [1, 3, 5, 7, 9].map((at) => [`key-${at}`, { value: `value-${at}`, payload: null }]);
  for (const index of indexes) await index.replace((fresh) => fresh.write(entries), ignore);
  memory.flip('key-5');
  flipIn(path, (bytes) => bytes.lastIndexOf(text) + offset, bit);

  for (const index of indexes) {
    for (const read of [() => index.get('key-5'), () => index.get('key-6'), () => [...index.scan('key-4', 'key-6')]])
      expect(read).toThrow('fails its checksum');
    expect(index.get('key-1')).toEqual(entries[0][1]);
    const sound = [];
    expect(await index.inspect((some) => void sound.push(...some))).toMatchObject({ entries: 'missing' });
    expect(sound).toEqual(entries.toSpliced(2, 1));
  }
});

test('a seal lets one process skip the check of an index, unless the file was touched', async () => {
  const path = join(scratch(), 'index.mdb');
  const entries = (value) => Array.from({ length: 3000 }, (_, at) => [`key-${at}`, { value, payload: null }]);
  let index = openLmdbIndex(path, 0);
  onTestFinished(() => index.close());
  const restart = async () => {
    await index.close();
    return (index = openLmdbIndex(path, 0)).resume();
  };
  await index.replace(async () => {}, ignore);
  index.seal();
  await index.write(entries('old'));

  const [inspect, seen] = [await restart(), []];
  for (const value of ['new', 'newer', 'newest']) await index.write(entries(value));
  expect(await inspect((some) => void seen.push(...some.map(([, { value }]) => value)))).toBeNull();
  expect(seen).toEqual(Array(3000).fill('old'));
  expect([await restart(), await index.inspect(ignore), index.get('key-1').value]).toEqual([null, null, 'newest']);

  index.seal();
  const { ctimeMs } = statSync(path);
  await expect.poll(() => (flipIn(path, () => 9000, 0), statSync(path).ctimeMs)).not.toBe(ctimeMs);
  expect(await restart()).toBeNull();
});

test('a clone in memory keeps what was unsynced, and shares nothing', async () => {
  const [folder, index] = [new MemoryFolder(), new MemoryIndex()];
  await (await folder.folder().open('a')).write(0, [Buffer.from('a')]);
  await index.open().write([['a', { value: 1, payload: null }]]);
  const [folderCopy, indexCopy] = [folder.clone(), index.clone()];
  folder.files.get('a').flip(0, 1);
  index.flip('a');
  folderCopy.losePower();
  expect([folder, folderCopy].map(({ files }) => String(files.get('a').read(0, 9)))).toEqual(['c', 'a']);
  expect(indexCopy.open().get('a').value).toBe(1);
});

test('the quorum in memory behaves as etcd', async () => {
  const cluster = await prepareCluster();
  await cluster.start({ etcd: 'a' });
  const { spec } = cluster.operator;
  const etcd = openStore({ ...spec, name: 'contract' }, spec.piles[0].etcd, systemClock);
  onTestFinished(() => etcd.close());
  await alike(
    [new EtcdKeys(), etcd],
    fc.tuple(key, key, fc.boolean(), fc.boolean(), fc.string()),
    async (store, guarded, name, stale, removes, value) => {
      const guard = { key: guarded, revision: (await store.get(guarded, 5000)).revision };
      if (stale) await store.transact({ guard, puts: [[guarded, 'rival']] }, 5000);
      const remove = removes && name !== 'b' && name !== 'b1' ? { from: 'b', to: 'c' } : undefined;
      return [
        await store.transact({ guard, puts: [[name, value]], remove }, 5000),
        await store.list({ from: 'a', to: 'd' }, 5000),
      ];
    },
  );
});
