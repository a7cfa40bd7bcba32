import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Engine } from '../../../src/disk/engine/engine.js';
import { correctOneBit, checksumOf } from '../../../src/disk/rows/checksum.js';
import { Replicas } from '../../../src/disk/rows/replicas.js';
import { SUBMODES } from '../../../src/piles/states.js';
import { systemClock } from '../../../src/runtime/clock.js';
import { MemoryStorage, testRuntime } from '../../support/memory.js';
import { BLOCK, block, GiB, MiB, start, textOf } from '../../support/memory-volume.js';

const SHARE = '0'.repeat(12);
const LAST_BLOCK = GiB / BLOCK - 1;
const nameOf = (row: number) => `${SHARE}-00000001-000${row}`;
const stampOf = (row: number) => ({ actor: { tablet: 1, generation: 1 }, row, dagtag: 1, floor: 0 });

/** The replicas of one disk, with a clock that moves only in `rest`. */
async function boot(storage = new MemoryStorage(), storeId = 'unit') {
  let nowMs = 0;
  const runtime = { ...testRuntime(() => {}), clock: { ...systemClock, monotonicMs: () => nowMs } };
  const engine = await Engine.open(runtime, { storeId, folder: storage.folder(), index: storage.index.open() });
  const [folder, opened] = [storage.volumes.folder(), []];
  const open = (name, mustExist) => opened.push(name) && folder.open(name, mustExist);
  const replicas = await Replicas.open(runtime, { ...folder, open }, engine);
  return {
    ...{ storage, replicas, opened, files: storage.volumes.files },
    create: (row, emptied = false) => replicas.createRow(SHARE, { ...stampOf(row), emptied }),
    write: (row, at, text, sync = true) =>
      replicas.writeRow(SHARE, { ...stampOf(row), blocks: [at], data: [block(text)], holes: [], sync }),
    read: (row, at) =>
      replicas.readRow(SHARE, { ...stampOf(row), extents: [[at, 1]] }).then(
        ({ data, bad }) => (bad.length > 0 ? 'bad' : textOf(data[0])),
        ({ code }) => code,
      ),
    async rest(forMs) {
      nowMs += forMs;
      await replicas.measure();
      await engine.durable();
    },
  };
}

async function written(storeId = 'unit') {
  const disk = await boot(new MemoryStorage(), storeId);
  for (const row of [0, 1]) await disk.create(row).then(() => disk.write(row, 0, 'older'));
  const backup = disk.storage.volumes.clone().files;
  await disk.write(0, 9, 'data');
  await disk.rest(1000);
  return { ...disk, backup };
}

const cutTo = (length) => (files) => files.get(nameOf(0)).truncate(length);

test.each([
  ['cut to nothing', cutTo(0)],
  ['cut inside its table', cutTo(20)],
  ['cut after its header', cutTo(MiB)],
  ['cut inside its blocks', cutTo(MiB + 5 * BLOCK)],
  ['deleted', (files) => files.delete(nameOf(0))],
  ['zeroed', (files) => files.get(nameOf(0)).pages.clear()],
  [
    'swapped',
    (files) =>
      files
        .set(nameOf(0), files.get(nameOf(1)))
        .get(nameOf(0))
        .write(2 * MiB, block('long')),
  ],
  [
    'older',
    (files, backup) =>
      files
        .set(nameOf(0), backup.get(nameOf(0)))
        .get(nameOf(0))
        .write(2 * MiB, block('long')),
  ],
  ["another store's", async (files) => files.set(nameOf(0), (await written('other')).files.get(nameOf(0)))],
])('a row file that is %s is missing, until it is created again', async (how, damage) => {
  const { storage, files, backup } = await written();
  await damage(files, backup);
  const remains = files.get(nameOf(0));
  const held = remains?.pages.size > 1 ? remains : undefined;
  const disk = await boot(storage);
  expect([await disk.read(0, 9), disk.replicas.lostRows, disk.replicas.troubles.length]).toEqual([
    'MISSING',
    how !== 'older',
    1,
  ]);
  await expect(disk.write(0, 9, 'new')).rejects.toMatchObject({ code: 'MISSING' });
  await disk.create(0);
  expect([await disk.read(0, 9), disk.replicas.troubles, files.get(nameOf(0)).length]).toEqual(['', [], MiB]);
  expect(files.get(`${nameOf(0)}.damaged`)).toBe(held);
  await disk.replicas.remove(() => true);
  expect([files.size, (await boot(storage)).replicas.lostRows]).toEqual([0, false]);
});

test('a row file that is cut while it is open takes no write that would hide the cut', async () => {
  const { files, read, write } = await written();
  files.get(nameOf(0)).truncate(20);
  await expect(write(0, 100, 'beyond')).rejects.toMatchObject({ code: 'MISSING' });
  expect(await read(0, 9)).toBe('MISSING');
});

test('an older copy written over an open file is found, and its replacement answers under a new run', async () => {
  const { files, backup, replicas, create } = await written();
  const ask = () => replicas.mapRow(SHARE, { ...stampOf(0), extent: [0, 0] });
  const { run } = await ask();
  files.get(nameOf(0)).write(0, backup.get(nameOf(0)).read(0, MiB));
  await expect(ask()).rejects.toMatchObject({ code: 'MISSING' });
  expect((await create(0)).run).not.toBe(run);
});

test('a header that cannot be read for a while costs no replica', async () => {
  const { storage, files } = await written();
  files.get(nameOf(0)).read = () => {
    throw Object.assign(new Error('EIO'), { code: 'EIO' });
  };
  const disk = await boot(storage);
  expect([disk.replicas.lostRows, await disk.read(0, 9)]).toEqual([true, 'CORRUPT']);
  delete files.get(nameOf(0)).read;
  expect(await disk.read(0, 9)).toBe('data');
});

test('the end of a row is kept apart from its header, and is missed at once if it is cut off', async () => {
  const { storage, replicas, files, write, read } = await written();
  const data = [Buffer.alloc(2 * BLOCK, 'across;')];
  await replicas.writeRow(SHARE, { ...stampOf(0), blocks: [LAST_BLOCK - 1024], data, holes: [], sync: false });
  await write(0, LAST_BLOCK, 'last');
  const { allocated } = await replicas.mapRow(SHARE, { ...stampOf(0), extent: [10, LAST_BLOCK - 9] });
  expect([
    await read(0, LAST_BLOCK - 1024),
    await (await boot(storage)).read(0, LAST_BLOCK),
    String(allocated),
  ]).toEqual(['across', 'last', `${LAST_BLOCK - 1024},2,${LAST_BLOCK},1`]);
  await write(1, LAST_BLOCK, 'last');
  files.get(nameOf(1)).truncate(GiB);
  expect(await (await boot(storage)).read(1, LAST_BLOCK)).toBe('MISSING');
});

test('one flipped bit in a header costs nothing, and a start opens no row that is at rest', async () => {
  const { storage, files, rest, replicas } = await written();
  await rest(30_000);
  files.get(nameOf(0)).flip(MiB - BLOCK + 9);
  const disk = await boot(storage);
  expect([[...disk.opened], disk.replicas.stamp, await disk.read(0, 9)]).toEqual([[], replicas.stamp, 'data']);
});

test('a row of format 1 opens in place, also on a full disk, and is guarded from then on', async () => {
  const storage = new MemoryStorage();
  const checksum = Buffer.alloc(4);
  checksum.writeUInt32LE(checksumOf(block('old')));
  for (const [row, at] of [LAST_BLOCK, 0].entries()) {
    const file = await storage.volumes.folder().open(nameOf(row));
    await file.write(at * 4, [checksum]);
    await file.write(MiB + at * BLOCK, [block('old')]);
  }
  await storage.volumes.folder().open(nameOf(2));
  const backup = storage.volumes.clone().files;
  storage.volumes.freeBytes = 0;
  const full = await boot(storage);
  expect([await full.read(0, LAST_BLOCK), await full.read(2, 0)]).toEqual(['old', 'MISSING']);
  await full.write(0, LAST_BLOCK, 'newer');
  storage.volumes.freeBytes = GiB;
  const next = await boot(storage);
  expect([next.replicas.stamp, await next.read(0, LAST_BLOCK)]).toEqual([1, 'newer']);
  await next.write(0, LAST_BLOCK, 'newest');
  expect(await (await boot(storage)).read(0, LAST_BLOCK)).toBe('newest');
  next.files.set(nameOf(0), backup.get(nameOf(0)));
  next.files.get(nameOf(1)).truncate(MiB + 1);
  const last = await boot(storage);
  expect([await last.read(0, LAST_BLOCK), await last.read(1, 0)]).toEqual(['MISSING', 'MISSING']);
});

test('no crash lowers the stamp or passes for a lost row', async () => {
  const actions = ['create', 'empty', 'write', 'write', 'write', 'remove', 'rest', 'kill', 'power', 'fail'];
  const step = fc.tuple(fc.constantFrom(...actions), fc.nat(2), fc.nat(1000));
  const property = fc.asyncProperty(fc.array(step, { minLength: 40, maxLength: 60 }), async (steps) => {
    let disk = await boot();
    const { storage } = disk;
    for (const [action, row, number] of steps) {
      storage.volumes.failSync = action === 'fail';
      const work = {
        create: () => disk.create(row),
        empty: () => disk.create(row, true),
        remove: () => disk.replicas.remove(() => true),
        rest: () => disk.rest(number * 60),
      }[action];
      const done = (work?.() ?? disk.write(row, number, 'data', number % 4 > 0)).catch(() => {});
      // A power loss comes at any step of a write, or of what went before it.
      if (action === 'power') for (let turn = 0; turn < number % 50; turn++) await Promise.resolve();
      else await done;
      if (!['kill', 'power', 'fail'].includes(action)) continue;
      const { stamp } = disk.replicas;
      let dice = number;
      storage.volumes.failSync = false;
      storage.losePower();
      if (action === 'power') storage.volumes.losePower(() => (dice >>= 1) % 2 === 0);
      disk = await boot(storage);
      expect([disk.replicas.stamp >= stamp, disk.replicas.lostRows]).toEqual([true, false]);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 30 });
});

test('any one flipped bit of a block can be put right', () => {
  for (const bit of [0, 7, 8, 12_345, BLOCK * 8 - 1]) {
    const bytes = block('data');
    bytes[bit >> 3] ^= 1 << (bit & 7);
    correctOneBit(bytes, checksumOf(block('data')));
    expect(bytes.equals(block('data'))).toBe(true);
  }
});

test('a lost file that no client reads is found, and copied again', async () => {
  const { write, idle, fileOn, restart, states, copy, on } = await start();
  for (const offset of [0, 3 * GiB]) await write(offset, 'data', true);
  await idle();
  await restart('b1');
  fileOn('b1', 3).truncate(0);
  await expect.poll(() => states().b1, { interval: 10 }).toBe('inconsistent');
  expect([await copy('b1'), on('b1', 3 * GiB)]).toEqual([BLOCK, 'data']);
});

test('a last replica that is lost never reads as zeros, also after its row has a new file', async () => {
  const { write, read, idle, fileOn, setStates, nodes } = await start();
  await setStates('PRIMARY', 'DISCONNECTED');
  for (const offset of [0, BLOCK]) await write(offset, 'data', true);
  await idle();
  const file = fileOn('a1');
  file.truncate(MiB + BLOCK);
  await expect(read(BLOCK)).rejects.toThrow('no replica is left');
  await write(64 * MiB, 'beside it', true);
  await expect(read(BLOCK)).rejects.toThrow('no replica is left');
  expect([...nodes.a1.storage.volumes.files.values()]).toContain(file);
});

test.each(['nothing', 'the tablet', 'everything'])(
  'a hole where blocks and checksums were lost does not beat data, after a restart of %s',
  async (what) => {
    const { write, idle, fileOn, on, verify, restart, restartTablet } = await start();
    await write(0, 'data', true);
    if (what === 'nothing') await idle();
    for (const node of what === 'everything' ? ['a1', 'b1'] : []) await restart(node);
    for (const page of [0, MiB]) fileOn('a1').pages.delete(page);
    if (what !== 'nothing') await restartTablet();
    await verify(true);
    expect([on('a1', 0), on('b1', 0)]).toEqual(['data', 'data']);
  },
);

test("a resync does not take an empty copier's word that a lost page of checksums is holes", async () => {
  const { api, volume, write, read, setStates, rejoin, restart, fileOn } = await start();
  await setStates('PRIMARY', 'DISCONNECTED');
  await volume.write(0, Buffer.alloc(MiB, 'first;'), true);
  await write(8 * MiB, 'data', true);
  await rejoin('b');
  await setStates('PRIMARY', 'NOT_SYNCHRONIZED', SUBMODES[2]);
  await api.copy({ generation: 0, group: 0, nodes: ['b1'], after: 0 });
  await write(8 * MiB + BLOCK, 'unflushed');
  await restart('a1');
  for (const { pages } of [fileOn('a1'), fileOn('a1').synced]) pages.delete(2 * BLOCK);
  fileOn('b1').pages.delete(2 * BLOCK);
  expect(await read(8 * MiB)).toBe('data');
});

test('a resync puts a flipped bit right instead of giving it a checksum, and leaves a spoiled block bad', async () => {
  const { volume, write, read, fileOn, nodes, restartTablet } = await start();
  await write(0, 'data', true);
  for (const node of ['a1', 'b1']) {
    fileOn(node).flip(MiB + 100);
    const request = { ...stampOf(0), actor: { tablet: 2, generation: 1 }, dagtag: 99, blocks: [], data: [], holes: [] };
    await nodes[node].disk.replicas.writeRow(SHARE, { ...request, spoiled: [1], sync: true });
  }
  await restartTablet();
  expect(Buffer.concat(await volume.read(0, BLOCK)).equals(block('data'))).toBe(true);
  await expect(read(BLOCK)).rejects.toMatchObject({ code: 'CORRUPT' });
});

test('after a holder restarts, only the unflushed chunks are compared', async () => {
  const { volume, write, restart, hooks, on } = await start();
  for (let offset = 0; offset < GiB; offset += 16 * MiB) await write(offset, 'flushed');
  await volume.flush();
  await write(MiB, 'durable', true);
  for (const offset of [2 * MiB, 500 * MiB]) await write(offset, 'unflushed');
  await restart('b1');
  const compared = new Set();
  hooks.beforeCall = (_, method, { extent }) => method === 'digestRow' && compared.add(String(extent));
  expect([await volume.flush(), on('b1', 500 * MiB)]).toEqual([true, 'unflushed']);
  expect([...compared]).toEqual([2, 500].map((chunk) => `${chunk * 256},256`));
});

test('a file whose creation fails on a full disk is not left behind', async () => {
  const disk = await boot();
  disk.storage.volumes.freeBytes = 0;
  await expect(disk.create(0)).rejects.toMatchObject({ code: 'NO_SPACE' });
  expect([...disk.files.keys()]).toEqual([]);
});
