import { crc32 } from '@node-rs/crc32';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SUBMODES } from '../../../src/piles/states.js';
import { Fault } from '../../../src/runtime/fault.js';
import { deferred } from '../../../src/runtime/tasks.js';
import { IntervalLock } from '../../../src/volumes/tablet/interval-lock.js';
import { BLOCK, block, GiB, MiB, start } from '../../support/memory-volume.js';
import { volumeUnderFaults } from '../../support/random-volume-faults.js';
import { outcome, turns } from '../../support/turns.js';

test('any range reads as it was written or zeroed, across blocks, regions and rows', async () => {
  const { volume } = await start();
  const [base, model] = [GiB - 2 * MiB, Buffer.alloc(4 * MiB)];
  const range = fc.tuple(
    fc.integer({ min: 2 * MiB - 20_000, max: 2 * MiB + 20_000 }),
    fc.integer({ min: 1, max: 30_000 }),
    fc.nat(4),
  );
  for (const [index, [at, length, kind]] of fc.sample(range, { seed: 1, numRuns: 150 }).entries()) {
    model.fill(kind < 3 ? index : 0, at, at + length);
    await (kind < 3
      ? volume.write(base + at, Buffer.alloc(length, index), false)
      : volume.zero(base + at, length, false, kind === 3));
    expect(
      Buffer.concat(await volume.read(base + at - 5000, length + 10_000)).equals(
        model.subarray(at - 5000, at + length + 5000),
      ),
    ).toBe(true);
  }
  await volume.zero(0, 4 * GiB, true, false);
  await volume.write(8192 + 5, Buffer.from('x'), false);
  expect(await volume.map(100, 20_000)).toEqual([
    { length: 8092, hole: true },
    { length: 4096, hole: false },
    { length: 7812, hole: true },
  ]);
});

test('an open region is read from one replica, and a sealed one from all in turn', async () => {
  const { write, read, hooks, idle, states } = await start('mirror-3');
  await write(0, 'one');
  const readers = async () => {
    const asked = new Set();
    hooks.beforeCall = (node, method) => method === 'readRow' && asked.add(node);
    for (let count = 0; count < 6; count++) await read(0);
    return [...asked].sort();
  };
  expect([await readers(), states()]).toEqual([['a1'], { a1: 'primary', a2: 'stale', a3: 'stale', b1: 'stale' }]);
  await idle();
  expect([await readers(), new Set(Object.values(states()))]).toEqual([['a1', 'a2', 'a3'], new Set(['clean'])]);
});

/** Resync reads v1, the application writes v2, resync writes v1. Returns what the target ends with. */
async function raceResync() {
  const { write, down, hooks, copy, on } = await start('mirror-3');
  await write(0, 'v0');
  down.add('a3');
  await write(0, 'v1');
  down.clear();
  let writing: Promise<void>;
  hooks.afterCall = (_, method) => method === 'readRow' && !writing && outcome((writing = write(0, 'v2')));
  await copy('a3');
  await writing;
  return [on('a1', 0), on('a3', 0)];
}

test('a resync never puts old data on new, and would without the interval lock', async () => {
  expect(await raceResync()).toEqual(['v2', 'v2']);
  const unlocked = vi.spyOn(IntervalLock.prototype, 'hold').mockImplementation((_, __, work) => work());
  onTestFinished(() => unlocked.mockRestore());
  expect(await raceResync()).toEqual(['v2', 'v1']);
});

test('a claim that waits holds back later ones, and others pass', async () => {
  const lock = new IntervalLock();
  const granted = [];
  const release = deferred();
  const claim = (name: string, start: number, count: number) =>
    lock.hold([{ region: 0, extent: [start, count] }], 'exclusive', async () => (granted.push(name), release.promise));
  const claims = [claim('write', 0, 1), claim('resync', 0, 8), claim('later', 7, 1), claim('apart', 8, 1)];
  release.resolve();
  await Promise.all(claims);
  expect(granted).toEqual(['write', 'apart', 'resync', 'later']);
});

test('a write that was given up on does not land late', async () => {
  const { write, hooks, copy, on, direct } = await start('mirror-3');
  await write(0, 'v0');
  let delayed;
  hooks.beforeCall = (node, method, request) => {
    if (node !== 'a3' || method !== 'writeRow' || delayed) return;
    delayed = request;
    throw new Fault('UNREACHABLE', 'the link broke');
  };
  await write(0, 'v1');
  await copy('a3');
  await write(0, 'v2');
  await expect(direct('a3', 'writeRow', delayed)).rejects.toThrow('given up');
  expect(on('a3', 0)).toBe('v2');
});

test.each([false, true])('a lagging node is sent only what it missed (tablet restarted: %s)', async (restarted) => {
  const { write, down, copy, states, restartTablet, verify, hooks, idle } = await start('mirror-3');
  for (const offset of [0, 30 * MiB, 100 * MiB]) await write(offset, 'old');
  await idle();
  down.add('a1');
  await write(BLOCK, 'new');
  expect(states().a1).toBe('lagging');
  await idle();
  down.clear();
  if (restarted) await restartTablet();
  let compared = 0;
  hooks.beforeCall = (node, method, { extent }) =>
    node === 'a1' && method === 'digestRow' && (compared += extent[1] * BLOCK);
  expect([await copy('a1'), compared]).toEqual([BLOCK, restarted ? 64 * MiB : MiB]);
  expect([await verify(), states().a1]).toEqual([[], 'clean']);
});

test('a write waits rather than leave a pile with one replica of three, and copies the region if that helps', async () => {
  const { write, down, on } = await start('mirror-3');
  await write(0, 'v0');
  down.add('a1');
  await write(0, 'v1');
  down.add('a2');
  const waiting = write(BLOCK, 'v2');
  expect(await outcome(waiting)).toBe('waiting');
  down.delete('a1');
  await waiting;
  expect([on('a1', 0), on('a1', BLOCK)]).toEqual(['v1', 'v2']);
});

test('a replica that restarts with unflushed writes is resynced, and if all do, the next flush fails', async () => {
  const { write, read, restart, volume, on } = await start();
  await write(0, 'flushed', true);
  await write(0, 'unflushed');
  await restart('a1');
  expect([await read(0), await volume.flush()]).toEqual(['unflushed', true]);
  await restart('a1');
  expect(on('a1', 0)).toBe('unflushed');
  await write(0, 'lost');
  for (const node of ['a1', 'b1']) await restart(node);
  expect([await volume.flush(), await volume.flush(), await read(0)]).toEqual([false, true, 'unflushed']);
});

test.each([false, true])(
  'a loss fails the flush of each client that was there, and of no later one (tablet restarted: %s)',
  async (restarted) => {
    const { write, restart, restartTablet, connect, idle } = await start();
    const other = await connect();
    for (const offset of [0, GiB]) await write(offset, 'lost');
    for (const node of ['a1', 'b1']) await restart(node);
    if (restarted) await restartTablet();
    const later = await connect();
    await later.write(BLOCK, block('kept'), false);
    await idle();
    expect([await later.flush(), await other.flush(), await other.flush()]).toEqual([true, false, true]);
  },
);

test('a flush covers what a resync wrote to a restarted replica meanwhile', async () => {
  const { write, volume, restart, hooks, on, tablet } = await start();
  await write(0, 'old', true);
  await write(0, 'new');
  const [resumed, flushed] = [deferred(), deferred()];
  let first = true;
  hooks.beforeCall = (node, method) => node === 'b1' && method === 'flushRow' && first && resumed.promise;
  hooks.afterCall = (node, method) =>
    node === 'b1' && method === 'flushRow' && first && ((first = false), flushed.promise);
  const flushing = volume.flush();
  await turns(20);
  await restart('b1');
  await write(BLOCK, 'finds the restart');
  resumed.resolve();
  await turns(20);
  await volume.read(0, 64 * MiB);
  expect(tablet().log.machine.regions.get(0).behind).toEqual([]);
  flushed.resolve();
  expect(await flushing).toBe(true);
  await restart('b1');
  expect(on('b1', 0)).toBe('new');
});

test('a restarted replica is not read when no resync is possible', async () => {
  const { write, read, restart, hooks } = await start();
  await write(0, 'old', true);
  await write(0, 'new');
  await restart('a1');
  hooks.beforeCall = (_, method) => method === 'writeRow' && Promise.reject(new Fault('CORRUPT', 'EIO'));
  expect(await read(0)).toBe('new');
});

test('a bad block that cannot be mended is read around, and reported', async () => {
  const { write, read, fileOn, nodes, tablet } = await start();
  await write(0, 'data');
  fileOn('a1').write(MiB, block('rot'));
  nodes.a1.storage.volumes.failWrites = true;
  expect([await read(0), tablet().volume.report().alert]).toEqual(['data', expect.stringContaining('node a1')]);
});

test("a copy does not take its source's lost page of checksums for holes", async () => {
  const mirrored = await start('mirror-3');
  mirrored.down.add('a3');
  await mirrored.write(0, 'data');
  mirrored.down.clear();
  await mirrored.idle();
  mirrored.fileOn('a1').pages.delete(0);
  await mirrored.copy('a3');
  expect([mirrored.on('a3', 0), await mirrored.verify()]).toEqual(['data', []]);

  const single = await start();
  await single.setStates('PRIMARY', 'DISCONNECTED');
  await single.write(0, 'data');
  await single.idle();
  single.fileOn('a1').pages.delete(0);
  await expect(single.rejoinB()).rejects.toThrow('no replica has a sound block at offset 0');
});

test("a broken replica in one pile does not stop the other's from regaining its quorum", async () => {
  const { write, down, nodes, on } = await start('mirror-3', 'mirror-3');
  await write(0, 'v0');
  down.add('a1');
  nodes.b1.storage.volumes.failWrites = true;
  await write(0, 'v1');
  down.clear();
  down.add('a2');
  await write(BLOCK, 'v2');
  expect(on('a1', 0)).toBe('v1');
});

test('a row that cannot be sealed does not keep the others open', async () => {
  const { write, hooks, tablet, idle } = await start();
  for (let region = 0; region < 17; region++) await write(region * 64 * MiB, 'data');
  hooks.beforeCall = (_, method, { row }) =>
    method === 'flushRow' && row === 0 && Promise.reject(new Fault('CORRUPT', 'EIO'));
  await idle(16);
  expect(tablet().log.machine.regions.get(16).open).toBe(false);
});

test('a copy that a disconnection broke off starts over if the region was written meanwhile', async () => {
  const { api, volume, write, setStates, rejoin, rejoinB, on } = await start();
  await setStates('PRIMARY', 'DISCONNECTED');
  await volume.write(0, Buffer.alloc(2 * MiB, 'old;'), true);
  await rejoin('b');
  await setStates('PRIMARY', 'NOT_SYNCHRONIZED', SUBMODES[2]);
  expect(await api.copy({ generation: 0, group: 0, nodes: ['b1'], after: 0 })).toEqual({ copiedBytes: MiB, next: 0 });
  await setStates('PRIMARY', 'DISCONNECTED');
  await write(0, 'new', true);
  await rejoinB();
  expect(on('b1', 0)).toBe('new');
});

test('a loss is not hidden by a replica that becomes a source before the resync ends', async () => {
  const { volume, write, read, setStates, rejoin, copy, restart } = await start();
  await setStates('PRIMARY', 'DISCONNECTED');
  await write(0, 'old', true);
  await rejoin('b');
  await setStates('PRIMARY', 'NOT_SYNCHRONIZED', SUBMODES[2]);
  await copy('b1');
  await write(0, 'new');
  await restart('a1');
  expect(await read(0)).toBe('old');
  await setStates('PRIMARY', 'SYNCHRONIZED');
  expect(await volume.flush()).toBe(false);
});

test('a write that was flushed is never reported as lost', async () => {
  const { volume, connect, write, restart } = await start();
  const other = await connect();
  await write(0, 'kept');
  await volume.flush();
  for (const node of ['a1', 'b1']) await restart(node);
  await write(BLOCK, 'finds the restart', true);
  expect(await other.flush()).toBe(true);
});

test('a holder that cannot be read is no source for a copy, urgent or not', async () => {
  const { write, down, hooks, copy, on, idle } = await start('mirror-3', 'mirror-3');
  const unreadable = (name: string) => (node, method) =>
    node === name && method.endsWith('Row') && Promise.reject(new Fault('CORRUPT', 'EIO'));
  down.add('a1');
  await write(0, 'v0');
  await idle();
  down.clear();
  hooks.beforeCall = unreadable('a3');
  await copy('a1');
  expect(on('a1', 0)).toBe('v0');
  hooks.beforeCall = () => {};
  down.add('a1');
  await write(0, 'v1');
  down.clear();
  down.add('a2');
  hooks.beforeCall = unreadable('b3');
  await write(BLOCK, 'v2');
  expect(on('a1', 0)).toBe('v1');
});

test('an urgent copy waits for a sound block rather than give a rotten one a checksum', async () => {
  const { write, read, down, setStates, idle, fileOn } = await start('mirror-3');
  await setStates('PRIMARY', 'DISCONNECTED');
  down.add('a1');
  await write(0, 'data', true);
  await idle();
  down.clear();
  down.add('a2');
  fileOn('a3').write(MiB, block('rot'));
  const writing = write(BLOCK, 'beside it', true);
  await turns(2000);
  expect(await outcome(writing)).toBe('waiting');
  down.clear();
  await writing;
  expect(await read(0)).toBe('data');
});

test.each(['SYNCHRONIZED', 'DISCONNECTED'])(
  'a lost page of checksums is not mapped as a hole, with b %s',
  async (state) => {
    const { volume, write, idle, fileOn, setStates } = await start();
    await write(0, 'data', true);
    await idle();
    await setStates('PRIMARY', state);
    fileOn('a1').pages.delete(0);
    expect(await volume.map(0, BLOCK)).toEqual([{ length: BLOCK, hole: false }]);
  },
);

test('a block that is torn on every replica is no corruption', async () => {
  const { write, read, restart, restartTablet, verify, fileOn } = await start();
  await write(0, 'old', true);
  await write(0, 'new');
  for (const node of ['a1', 'b1']) {
    const file = fileOn(node);
    file.pages.set(0, file.synced.pages.get(0));
    await restart(node, undefined, () => true);
  }
  await restartTablet();
  expect([await read(0), await verify()]).toEqual(['new', []]);
});

test.each([
  ['whole on one replica', ['b1'], true],
  ['without its checksum on both', ['a1', 'b1'], false],
])('a write that was read as lost stays lost in the next power loss: %s', async (_, nodes, whole) => {
  const { write, read, restart, restartTablet, fileOn, on } = await start();
  await write(0, 'opens', true);
  await write(BLOCK, 'lost');
  for (const node of ['a1', 'b1']) {
    const file = fileOn(node);
    if (!whole) file.pages.set(0, file.synced.pages.get(0));
    await restart(node, undefined, () => nodes.includes(node));
  }
  await restartTablet();
  expect(await read(BLOCK)).toBe('');
  for (const node of ['a1', 'b1']) await restart(node, undefined, () => false);
  expect(['a1', 'b1'].map((node) => on(node, BLOCK))).toEqual(['', '']);
});

test('bytes that a power loss left without a checksum are cleared, by a resync and by a rejoin', async () => {
  const { write, read, restart, restartTablet, fileOn, setStates, rejoinB, on, idle } = await start();
  await write(0, 'opens');
  for (const node of ['a1', 'b1']) {
    fileOn(node).write(MiB + BLOCK, block('torn'));
    await restart(node, undefined, () => true);
  }
  await restartTablet();
  expect(await read(BLOCK)).toBe('');
  await idle();
  await setStates('PRIMARY', 'DISCONNECTED');
  await write(0, 'missed');
  fileOn('b1').write(MiB + 2 * BLOCK, block('torn'));
  await rejoinB();
  expect(on('b1', 2 * BLOCK)).toBe('');
});

test('when the primary replica fails another takes over, and when all do the client is told and can still read', async () => {
  const { write, read, nodes, states, all, tablet } = await start('mirror-3', 'mirror-3');
  await write(0, 'v0');
  nodes.a1.storage.volumes.failWrites = true;
  await write(0, 'v1');
  expect([await read(0), states()]).toMatchObject(['v1', { a1: 'inconsistent', a2: 'primary' }]);
  for (const node of all()) nodes[node].storage.volumes.failWrites = true;
  await expect(write(0, 'v2')).rejects.toMatchObject({ code: 'CORRUPT' });
  expect([await read(0), tablet().volume.report().alert]).toEqual(['v1', 'every replica fails to write']);
});

test('a rotten block, a lost page of checksums and a lost file are never read, and are mended', async () => {
  const { write, read, idle, fileOn, on, verify, restart, nodes, copy } = await start();
  await write(0, 'data');
  await idle();
  for (const damage of [(file) => file.write(MiB, block('rot')), (file) => file.pages.delete(0)]) {
    damage(fileOn('a1'));
    expect([await read(0), on('a1', 0)]).toEqual(['data', 'data']);
    damage(fileOn('b1'));
    expect([await verify(true), await verify()]).toEqual([['on node b1, the block at offset 0 is wrong'], []]);
  }
  await write(0, 'data', true);
  await idle();
  nodes.a1.storage.volumes.files.clear();
  await restart('a1');
  expect([await read(0), await copy('a1')]).toEqual(['data', BLOCK]);
  for (const node of ['a1', 'b1']) fileOn(node).write(MiB, block('rot'));
  await expect(read(0)).rejects.toThrow('no replica has a sound block at offset 0');
  await write(0, 'again');
  expect(await read(0)).toBe('again');
});

test('a rejoin copies the blocks that differ, also if their CRCs do not', async () => {
  const { volume, write, setStates, rejoinB, verify, on, restart, restartTablet } = await start();
  const sealed = (text: string) => {
    const bytes = block(text);
    bytes.writeUInt32LE(crc32(bytes.subarray(0, -4)), BLOCK - 4);
    return bytes;
  };
  expect(crc32(sealed('old'))).toBe(crc32(sealed('new')));
  await volume.write(0, sealed('old'), false);
  for (const offset of [BLOCK, 2 * BLOCK]) await write(offset, 'old', true);
  await setStates('PRIMARY', 'DISCONNECTED');
  await volume.write(0, sealed('new'), false);
  await volume.zero(BLOCK, BLOCK, false, false);
  await write(3 * GiB, 'far');
  await volume.flush();
  for (const node of ['a1', 'b1']) await restart(node);
  await restartTablet();
  expect(await rejoinB()).toBe(2 * BLOCK);
  expect([await verify(), ...[0, BLOCK, 2 * BLOCK, 3 * GiB].map((offset) => on('b1', offset))]).toEqual([
    [],
    'new',
    '',
    'old',
    'far',
  ]);
});

test.each([1, 2])('flushed data is kept and reads agree through random faults, seed %i', volumeUnderFaults);
