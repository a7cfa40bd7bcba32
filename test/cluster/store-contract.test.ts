import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { openLmdbIndex } from '../../dist/disk/engine/index-store.js';
import { openStore } from '../../dist/distconf/open.js';
import { systemClock } from '../../dist/runtime/clock.js';
import { systemFolder } from '../../dist/runtime/files.js';
import { EtcdKeys, MemoryFolder, MemoryIndex } from '../support/memory-stores.js';
import { scratch, startCluster } from '../support/real-cluster.js';

/** Gives the same random steps to the simulator's store and the real one, and compares each answer. */
async function alike(stores: object[], step, take) {
  for (const args of fc.sample(step, { seed: 1, numRuns: 400 })) {
    const [simulated, real] = await Promise.all(stores.map((store) => take(store, ...args).catch(({ code }) => code)));
    expect(simulated, JSON.stringify(args)).toEqual(real);
  }
}

const key = fc.constantFrom('a', 'b', 'b1', 'c', 'd');

test('files in memory behave as real ones', () => {
  const kind = fc.constantFrom('write', 'write', 'read', 'read', 'punch', 'truncate', 'evict', 'remove', 'list');
  return alike(
    [new MemoryFolder().folder(), systemFolder(scratch())],
    fc.tuple(kind, key, fc.nat(20_000), fc.integer({ min: 1, max: 9000 })),
    async (folder, kind, name, offset, length) => {
      if (kind === 'remove') return folder.remove(name);
      if (kind === 'list') return (await folder.list()).map((file) => `${file.name} ${file.sizeBytes}`).sort();
      const file = await folder.open(name, kind !== 'write');
      const done = {
        write: () => file.write(offset, [Buffer.alloc(length, length), Buffer.from('end')]),
        read: async () => (await file.read(offset, length)).toString('hex'),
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
  const lmdb = await openLmdbIndex(join(scratch(), 'index.mdb'));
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

test('the quorum in memory behaves as etcd', async () => {
  const { spec } = (await startCluster()).operator;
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
