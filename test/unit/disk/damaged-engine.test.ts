import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Engine } from '../../../src/disk/engine/engine.js';
import { deferred } from '../../../src/runtime/tasks.js';
import { MemoryStorage, testRuntime } from '../../support/memory.js';

const KEEP = 1;
const payloadOf = (key: string, size = 300_000) => Buffer.alloc(size, `${key};`);
const segment = (number: number) => `${number.toString(16).padStart(12, '0')}.log`;
const contents = (storage) =>
  [...storage.files].map(([name, file]) => [name, file.read(0, file.length).toString('latin1')]);

/** Blobs without flags, four to a segment, each in a record of its own. */
async function filled(count: number, checkpoint: boolean, storage = new MemoryStorage()) {
  const engine = await storage.open();
  const keys = Array.from({ length: count }, (_, index) => `b${100 + index}`);
  for (const key of keys) {
    engine.set(key, 8, payloadOf(key));
    await engine.durable();
  }
  if (checkpoint) await engine.maintain();
  return { storage, engine, keys };
}

async function readable(engine) {
  const found = [];
  for (const [key, { payload }] of engine.scan('b', 'c', Infinity))
    if (payload && (await engine.read(payload).catch(() => null))?.equals(payloadOf(key, payload[2]))) found.push(key);
  return found;
}

test('a torn last record is set aside and cut off, and is no loss', async () => {
  const { storage, keys } = await filled(2, false);
  const file = storage.files.get(segment(1));
  file.write(512 * 1000, Buffer.alloc(512));
  const before = file.read(0, file.length);
  const engine = await storage.open();
  expect([await readable(engine), engine.loss, engine.setAside.length]).toEqual([keys.slice(0, 1), null, 1]);
  const aside = storage.files.get(engine.setAside[0]);
  expect(Buffer.concat([file.read(0, file.length), aside.read(0, aside.length)]).equals(before)).toBe(true);
});

test('a last record that the drive cannot read is a loss, and is not cut off', async () => {
  const { storage } = await filled(2, false);
  const file = storage.files.get(segment(1));
  const { length, read } = file;
  file.read = (offset, count) => {
    if (offset + count > 500_000) throw Object.assign(new Error('EIO'), { code: 'EIO' });
    return read.call(file, offset, count);
  };
  expect([(await storage.open()).loss, file.length]).toEqual([expect.stringContaining('is unreadable'), length]);
});

test("a flipped bit in the header of a segment's only record does not make it another store's", async () => {
  const { storage } = await filled(5, false);
  storage.files.get(segment(2)).flip(17);
  expect(await readable(await storage.open())).toHaveLength(4);
});

test('only the newest cuts are kept, and a start on a full disk does without', async () => {
  const { storage } = await filled(1, false);
  const file = storage.files.get(segment(1));
  for (let count = 1; count <= 10; count++) {
    file.write(file.length, Buffer.alloc(count, 7));
    expect((await storage.open()).setAside).toHaveLength(Math.min(count, 8));
  }
  file.write(file.length, Buffer.from('torn'));
  storage.freeBytes = 0;
  expect(await readable(await storage.open())).toEqual(['b100']);
});

test('a flipped bit in the payload of the last record fails that payload alone', async () => {
  const { storage, engine } = await filled(1, false);
  engine.set('b101', 0, payloadOf('b101'));
  engine.set('b102', 0, payloadOf('b102'));
  await engine.durable();
  storage.rot(Buffer.from('b101;b101;'));
  const next = await storage.open();
  expect([await readable(next), next.loss, Boolean(next.get('b101'))]).toEqual([['b100', 'b102'], null, true]);
});

test.each([
  ['a hole', false, (files) => files.get(segment(2)).flip(5), 'journal segment 2 is unreadable at byte 0', 1],
  ['a missing segment', false, (files) => files.delete(segment(2)), 'journal segment 2 is missing', 4],
  ['a missing first segment', false, (files) => files.delete(segment(1)), 'journal segment 1 is missing', 4],
  ['an emptied segment', false, (files) => files.get(segment(2)).truncate(0), 'journal segment 2 is cut short', 4],
  [
    'a cut between records',
    false,
    (files, file = files.get(segment(2))) => file.truncate(file.read(0, file.length).lastIndexOf('PBJ1')),
    'journal segment 2 is cut short',
    1,
  ],
  ['a missing old segment', true, (files) => files.delete(segment(2)), 'journal segment 2 is missing', 4],
  [
    'a short old segment',
    true,
    (files) => files.get(segment(2)).truncate(700_000),
    'journal segment 2 is cut short',
    2,
  ],
  [
    'a cut before the checkpoint',
    true,
    (files) => files.get(segment(5)).truncate(400_000),
    'journal segment 5 is cut short',
    1,
  ],
  [
    'zeros from before the checkpoint on',
    true,
    (files, file = files.get(segment(5))) => file.write(400_000, Buffer.alloc(file.length - 400_000)),
    expect.stringContaining('journal segment 5 is unreadable before byte'),
    1,
  ],
])('%s is a loss until that is accepted, and all else stays', async (_, checkpoint, damage, loss, lost) => {
  const { storage, keys } = await filled(18, checkpoint);
  damage(storage.files);
  for (const file of storage.files.values()) file.beginSync()();
  for (const maintained of [false, true, true]) {
    const engine = await storage.open();
    expect([engine.loss, (await readable(engine)).length]).toEqual([loss, keys.length - lost]);
    // A refill skips the blobs that have a payload, and a gap may have held any blob's Keep.
    const held = engine.scan('b', 'c', 99).filter(([, { payload }]) => payload);
    expect(held).toHaveLength(keys.length - lost);
    if (!checkpoint) expect(held.every(([, { value }]) => value === (8 | KEEP))).toBe(true);
    if (maintained) await engine.maintain();
    storage.losePower();
  }
  await (await storage.open()).acceptLoss();
  storage.losePower();
  expect((await storage.open()).loss).toBe(null);
});

test('findings outlive the index, and a refill clears only the one that it began with', async () => {
  const { storage, engine } = await filled(1, false);
  engine.markIncomplete('one');
  const token = engine.incompleteToken;
  engine.markIncomplete('two');
  await engine.refilled(token);
  expect((await storage.open()).incomplete).toBe('two');

  const holed = await filled(18, false);
  holed.storage.files.delete(segment(2));
  const damaged = await holed.storage.open();
  for (const key of holed.keys) damaged.remove(key);
  damaged.set('b0', 0, payloadOf('b0'));
  damaged.remove('b0');
  for (let round = 0; round < 3; round++) await damaged.durable().then(() => damaged.maintain());
  holed.storage.index.exists = false;
  const rebuilt = await holed.storage.open();
  expect(rebuilt.loss).toBe('journal segment 2 is missing');
  await rebuilt.refilled(rebuilt.incompleteToken);
  expect((await holed.storage.open()).incomplete).toBe(null);
});

test('a bad entry that a running engine meets fails its reads, and is then taken back with Keep', async () => {
  const { storage, engine, keys } = await filled(40, true);
  storage.index.flip('b101');
  expect(() => engine.get('b101')).toThrow('being mended');
  expect(engine.troubles).toEqual(['an index entry fails its checksum, and the index is being mended']);
  engine.remove('b102');
  await expect.poll(() => engine.troubles).toEqual([]);
  expect([engine.get('b101').value, engine.loss, engine.incomplete]).toEqual([
    8 | KEEP,
    null,
    'an index entry fails its checksum',
  ]);
  expect(await readable(engine)).toEqual(keys.filter((key) => key !== 'b102'));
  for (const key of keys) engine.remove(key);
  for (let round = 0; round < 3; round++) await engine.durable().then(() => engine.maintain());
  expect(engine.space.usage.usedBytes).toBeLessThan(10_000);
});

test('a bad entry whose record has rotted too is a loss', async () => {
  const { storage } = await filled(40, true);
  storage.index.flip('b100');
  storage.files.get(segment(1)).flip(5);
  const engine = await storage.open();
  expect([engine.loss, (await readable(engine)).length]).toEqual([
    expect.stringContaining('segment 1 is unreadable'),
    39,
  ]);
});

test('compaction moves the sound payloads of a rotted record, and names a segment that it cannot empty', async () => {
  const { storage, engine } = await filled(18, true);
  storage.files.get(segment(1)).flip(5);
  storage.rot(Buffer.from('b104;b104;'));
  for (const key of ['b101', 'b102', 'b103', 'b105', 'b106', 'b107']) engine.remove(key);
  await engine.maintain();
  expect([storage.files.has(segment(1)), engine.troubles]).toEqual([
    false,
    [expect.stringContaining('segment 2 cannot')],
  ]);
  engine.set('b104', 8, payloadOf('b104'));
  expect(engine.troubles).toEqual([]);
});

test('no damage to the index loses a live payload or lets it be collected', async () => {
  const work = ['set', 'set', 'set', 'set', 'keep', 'remove', 'remove', 'maintain', 'maintain', 'backup'];
  const step = fc.tuple(
    fc.constantFrom(...work, 'flip', 'flip running', 'delete', 'restore'),
    fc.nat(11),
    fc.nat(500_000),
  );
  const property = fc.asyncProperty(fc.array(step, { minLength: 60, maxLength: 100 }), async (steps) => {
    const storage = new MemoryStorage();
    const flags = new Map();
    let engine = await storage.open();
    let backup = storage.index.clone();
    for (const [action, slot, number] of steps) {
      const key = `b${slot}`;
      if (action === 'set') engine.set(key, flags.set(key, 0).get(key), payloadOf(key, 1 + number));
      if (action === 'keep' && flags.has(key)) engine.set(key, flags.set(key, KEEP).get(key), engine.get(key).payload);
      if (action === 'remove' && flags.delete(key)) engine.remove(key);
      if (action === 'maintain') await engine.maintain();
      if (action === 'backup') backup = storage.index.clone();
      await engine.durable();
      if (work.includes(action)) continue;
      if (action.startsWith('flip')) storage.index.flip(storage.index.keys[number % storage.index.keys.length]);
      if (action === 'delete') storage.index.exists = false;
      if (action === 'restore') storage.index = backup.clone();
      if (action === 'flip running') {
        expect(() => engine.scan(' ', '~', Infinity)).toThrow('being mended');
        await expect.poll(() => engine.troubles, { interval: 1 }).toEqual([]);
      } else engine = await storage.open();
      // An index from before a mending may name garbage that has gone since, which would pass for a loss.
      backup = storage.index.clone();
      expect(engine.loss).toBe(null);
      expect(await readable(engine)).toEqual(expect.arrayContaining([...flags.keys()]));
      for (const [live, value] of flags) expect(engine.get(live).value & value).toBe(value);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 25, endOnFailure: true });
});

test.each([
  ['identity', 'other', () => {}, 'The journal was not written by store other'],
  ['segment', 'unit', (own, other) => own.files.set(segment(9), other.files.get(segment(1))), '000000000009.log'],
  ['index', 'unit', (own, other) => (own.index = other.index), 'index.mdb in the data folder belongs to another store'],
])("another store's %s refuses the start, which changes nothing", async (_, storeId, mix, message) => {
  const open = (storage, storeId, more = {}) =>
    Engine.open(testRuntime(), { storeId, folder: storage.folder(), index: storage.index.open(), ...more });
  const [{ storage }, other] = [await filled(2, false), new MemoryStorage()];
  const stranger = await open(other, 'other');
  stranger.set('key', 0);
  await stranger.durable();
  mix(storage, other);
  const before = contents(storage);
  await expect(open(storage, storeId, { onConfirmed: () => expect.unreachable() })).rejects.toThrow(message);
  expect(contents(storage)).toEqual(before);
});

test.each([
  ['an index entry has rotted', (storage) => storage.index.flip('b101'), 'incomplete', 24],
  ['an old segment has lost its end', (storage) => storage.files.get(segment(1)).truncate(1_000_000), 'loss', 23],
])('a sealed index is used at once, and checked beside the work, where %s', async (_, spoil, finding, sound) => {
  const storage = new MemoryStorage();
  storage.index.isLarge = true;
  const { engine: first } = await filled(24, false, storage);
  // The cut segment stays longer than its live bytes.
  first.set('b100', 8, payloadOf('b100'));
  await first.maintain();
  spoil(storage);
  const opened = storage.index.open();
  const gate = deferred();
  const resume = () => opened.resume().then((inspect) => (visit) => gate.promise.then(() => inspect(visit)));
  const engine = await Engine.open(testRuntime(), {
    storeId: 'unit',
    folder: storage.folder(),
    index: { ...opened, resume },
  });
  expect([engine[finding], engine.get('b120').value, storage.index.isSealed]).toEqual([null, 8, false]);
  gate.resolve();
  await expect.poll(() => [engine[finding], storage.index.isSealed]).toEqual([expect.any(String), true]);
  expect(await readable(engine)).toHaveLength(sound);
});
