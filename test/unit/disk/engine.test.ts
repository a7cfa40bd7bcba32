import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MemoryStorage, testRuntime } from '../../support/memory.js';

test('what was durable survives compaction, checkpoints and power losses', async () => {
  const step = fc.tuple(
    fc.constantFrom('set', 'set', 'set', 'remove', 'maintain', 'crash'),
    fc.nat(7),
    fc.integer({ min: 1, max: 400_000 }),
  );
  const property = fc.asyncProperty(fc.array(step, { minLength: 40, maxLength: 80 }), async (steps) => {
    const storage = new MemoryStorage();
    const model = new Map();
    let engine = await storage.open();
    for (const [action, slot, size] of steps) {
      const key = `k${slot}`;
      if (action === 'set') engine.set(key, size, model.set(key, Buffer.alloc(size, String(size))).get(key));
      if (action === 'remove' && model.delete(key)) engine.remove(key);
      if (action === 'maintain') await engine.maintain();
      await engine.durable();
      if (action !== 'crash') continue;
      storage.losePower();
      engine = await storage.open();
      expect([engine.loss, engine.incomplete]).toEqual([null, null]);
    }
    const keys = [...model.keys()].sort();
    expect(engine.scan('k', 'l', 100).map(([key]) => key)).toEqual(keys);
    expect(engine.scan('l', 'k', 2).map(([key]) => key)).toEqual(keys.reverse().slice(0, 2));
    for (const [key, bytes] of model) expect((await engine.read(engine.get(key).payload)).equals(bytes)).toBe(true);
  });
  await fc.assert(property, { seed: 1, numRuns: 25 });
});

test('a failed sync acknowledges nothing, and is never tried again', async () => {
  const storage = new MemoryStorage();
  const crashes = [];
  const engine = await storage.open(testRuntime((error) => void crashes.push(error)));
  storage.failSync = true;
  engine.set('key', 1);
  await expect(engine.durable()).rejects.toThrow('the disk has failed');
  storage.failSync = false;
  expect(() => engine.set('key', 2)).toThrow('the disk has failed');
  expect(crashes).toHaveLength(1);
});

test('a disk that refuses a large put counts as full, though a small one would fit', async () => {
  const { space } = await new MemoryStorage().open();
  space.note(57 << 20);
  expect(space.usage.full).toBe(false);
  expect(() => space.admit(4 << 20, false)).toThrow('the disk is full');
  expect(space.usage.full).toBe(true);
});

test('tiny payloads are not compacted again and again', async () => {
  const storage = new MemoryStorage();
  const engine = await storage.open();
  for (let at = 0; at < 20_000; at++) engine.set(`b${String(at).padStart(52, '0')}`, 1, Buffer.from('tiny'));
  await engine.durable();
  await engine.maintain();
  const segments = () => [...storage.files.keys()].filter((name) => name.endsWith('.log'));
  const before = segments();
  for (let round = 0; round < 3; round++) await engine.maintain();
  expect(segments()).toEqual(before);
});
