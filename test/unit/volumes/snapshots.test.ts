import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { COVER_BYTES } from '../../../src/disk/rows/cover-map.js';
import { Fault } from '../../../src/runtime/fault.js';
import { isDue, isOverdue, surplusOf } from '../../../src/volumes/layers/schedule.js';
import { concluded, FLAT, frozen, isFull, MAX_SNAPSHOTS } from '../../../src/volumes/layers/tree.js';
import { salvageVolume } from '../../../src/volumes/tablet/salvage.js';
import { withBlobFaults } from '../../support/blob-faults.js';
import { testRuntime } from '../../support/memory.js';
import { BLOCK, GiB, MiB, start } from '../../support/memory-volume.js';
import { turns } from '../../support/turns.js';

/** Where a layer's file has its checksums and its blocks. */
const [TABLE_AT, BLOCKS_AT] = [COVER_BYTES, COVER_BYTES + MiB];

/** A volume with `old` in its first two blocks under the snapshot `one`. */
async function withSnapshot(...piles: string[]) {
  const world = await start(...piles);
  for (const offset of [0, BLOCK]) await world.write(offset, 'old');
  await world.snapshot('one');
  return world;
}

/** Cuts the power everywhere. Of the unsynced pages of the first layer, only those at `kept` have reached the drives. */
async function losePower(world, kept: number[]) {
  world.tablet().runtime.stop();
  await turns(20);
  for (const node of world.all()) {
    const { pages, synced } = world.fileOn(node, 0, 1);
    for (const at of kept) void (pages.has(at) ? synced.pages.set(at, pages.get(at)) : synced.pages.delete(at));
    await world.restart(node);
  }
  await world.restartTablet();
}

test('any writes, trims, snapshots, rollbacks and merges leave each version as a plain array would', async () => {
  const STARTS = [0, MiB - 2 * BLOCK, 64 * MiB - 2 * BLOCK, GiB - 2 * BLOCK];
  const SPAN = 4 * BLOCK;
  const range = [fc.nat(STARTS.length - 1), fc.nat(31), fc.integer({ min: 1, max: 32 })];
  const step = fc.oneof(
    { weight: 5, arbitrary: fc.tuple(fc.constantFrom('write', 'write', 'zero', 'trim'), ...range) },
    { weight: 2, arbitrary: fc.tuple(fc.constant('snapshot')) },
    { weight: 3, arbitrary: fc.tuple(fc.constantFrom('delete', 'delete', 'rollback'), fc.nat()) },
    { weight: 4, arbitrary: fc.tuple(fc.constantFrom('merge', 'merge', 'merge', 'restart')) },
  );
  const property = fc.asyncProperty(fc.array(step, { minLength: 30, maxLength: 60 }), async (steps) => {
    const world = await start();
    const versions = new Map([[undefined, STARTS.map(() => Buffer.alloc(SPAN))]]);
    const copyOf = (name) => versions.get(name).map((bytes) => Buffer.from(bytes));
    const check = async () => {
      for (const [snapshot, expected] of versions) {
        const volume = await world.connect(snapshot && { snapshot });
        const since = snapshot && [...versions.keys()].at(-1);
        for (const [index, offset] of STARTS.entries()) {
          expect(Buffer.concat(await volume.read(offset, SPAN)).equals(expected[index]), `${snapshot}`).toBe(true);
          for (let at = 0; at < SPAN; at += BLOCK) {
            const blockOf = (name) => versions.get(name)[index].subarray(at, at + BLOCK);
            if (blockOf(snapshot).some(Boolean)) expect((await volume.map(offset + at, BLOCK))[0].hole).toBe(false);
            if (since && !blockOf(snapshot).equals(blockOf(since)))
              expect((await volume.map(offset + at, BLOCK, since))[0].hole).toBe(false);
          }
        }
      }
    };
    for (const [count, [kind, first, sector, sectors]] of steps.entries()) {
      const id = [...versions.keys()].slice(1)[first % (versions.size - 1)];
      if (sectors) {
        const [at, length] = [512 * sector, 512 * Math.min(sectors, 32 - sector)];
        const bytes = Buffer.alloc(length, kind === 'write' ? count + 1 : 0);
        bytes.copy(versions.get(undefined)[first], at);
        const offset = STARTS[first] + at;
        await (kind === 'trim'
          ? world.volume.zero(offset, length, false, false)
          : world.volume.write(offset, bytes, false));
      } else if (kind === 'snapshot') {
        await world.snapshot(`s${count}`);
        versions.set(`s${count}`, copyOf(undefined));
      } else if (kind === 'delete' && id) {
        await world.api.deleteSnapshot({ id });
        versions.delete(id);
      } else if (kind === 'rollback' && id) {
        await world.api.rollBack({ id, forReal: true });
        versions.set(undefined, copyOf(id));
      } else if (kind === 'merge') await world.api.merge({});
      else if (kind === 'restart') await world.restartTablet();
      if (count % 10 === 9) await check();
    }
    await world.merge();
    await check();
    for (const id of [...versions.keys()].slice(1))
      await world.api.deleteSnapshot({ id }).then(() => versions.delete(id));
    await world.merge();
    await check();
    expect(await world.verify()).toEqual([]);
    await world.api.layers({ measured: true });
    await expect
      .poll(() => [...world.nodes.b1.storage.volumes.files.keys()].filter((name) => name.length > 26))
      .toEqual([]);
    world.tablet().runtime.stop();
  });
  await fc.assert(property, { numRuns: 8 });
});

describe('after a power loss, a block of a layer', () => {
  test.each([
    ['checksum', [TABLE_AT], 'old'],
    ['data', [BLOCKS_AT], expect.stringMatching(/^(old|new)$/)],
  ])('of whose first write only the %s has landed is old or new, never zeros', async (_, kept, found) => {
    const world = await withSnapshot();
    await world.write(0, 'new');
    await losePower(world, kept);
    expect([await world.read(0), await world.verify()]).toEqual([found, []]);
  });

  test.each([
    ['trimmed', false],
    ['overwritten with zeros', true],
  ])('that was flushed and then %s shows no older data', async (_, asZeros) => {
    const world = await withSnapshot();
    await world.write(0, 'new', true);
    await world.volume.zero(0, BLOCK, false, asZeros);
    await losePower(world, [BLOCKS_AT]);
    expect(await world.read(0)).toBe('');
  });

  test('that was trimmed and then written in vain stays trimmed', async () => {
    const world = await withSnapshot();
    await world.volume.zero(0, BLOCK, true, false);
    await world.write(0, 'new');
    await losePower(world, [TABLE_AT]);
    expect(await world.read(0)).toBe('');
  });
});

describe('a snapshot', () => {
  test('is durable with the writes that nobody had flushed', async () => {
    const world = await withSnapshot();
    world.tablet().runtime.stop();
    for (const node of world.all()) await world.restart(node);
    await world.restartTablet();
    expect(await world.readIn('one', 0)).toBe('old');
  });

  test.each([
    ['its tablet restarts', (world) => world.restartTablet()],
    ['all replicas lose its unflushed writes', (world) => Promise.all(world.all().map((node) => world.restart(node)))],
  ])('is aborted if %s before it is secured', async (_, fault) => {
    const world = await start();
    await world.write(0, 'old');
    expect(await world.snapshot('one', () => fault(world))).toBe(false);
    await world.merge();
    expect(world.tablet().log.machine.tree).toMatchObject({ top: 0, layers: [{ snapshot: null }] });
  });

  test('of several volumes holds replies until it is secured, and is aborted if that takes too long', async () => {
    const world = await start();
    const snapshot = (id) => ({ id, name: id, createdMs: 0, sizeBytes: GiB, scheduled: false });
    await world.api.freeze({ snapshot: snapshot('late'), pause: true });
    await world.write(0, 'held');
    expect(await world.api.secure({ id: 'late' })).toBe(false);
  });

  test('closes older connections with a rollback, which a hold refuses', async () => {
    const world = await withSnapshot();
    const older = await world.connect({ rollbacks: 0 });
    await world.write(0, 'new');
    await world.api.take({ session: 's', claim: { holder: 'vm', force: false } });
    expect(await world.api.rollBack({ id: 'one', forReal: true })).toEqual({ holder: 'vm' });
    await world.api.release({ session: 's' });
    expect(await world.api.rollBack({ id: 'one', forReal: true })).toBe('done');
    await expect(older.read(0, BLOCK)).rejects.toMatchObject({ code: 'STOPPED' });
    expect([await world.read(0), await world.api.rollBack({ id: 'one', forReal: true })]).toEqual(['old', 'unchanged']);
  });

  test('is read through layers that no one replica has all of', async () => {
    const world = await start('mirror-3');
    await world.setStates('PRIMARY', 'DISCONNECTED');
    await world.write(0, 'bad', true);
    world.down.add('a1');
    await world.write(0, 'old');
    await world.snapshot('one');
    world.down.delete('a1');
    world.down.add('a3');
    await world.write(BLOCK, 'new', true);
    world.down.clear();
    world.down.add('a2');
    expect(Buffer.concat(await world.volume.read(0, 2 * BLOCK)).toString()).toMatch(/^(old;)+(new;)+$/);
  });

  test('reaches a pile that was away for it, and for the merge of its neighbour', async () => {
    const world = await withSnapshot();
    await world.write(0, 'two');
    await world.snapshot('two');
    await world.setStates('PRIMARY', 'DISCONNECTED');
    await world.volume.zero(BLOCK, BLOCK, false, false);
    await world.snapshot('three');
    await world.api.deleteSnapshot({ id: 'two' });
    await world.merge();
    await world.rejoinB(async () => void (await world.snapshot('four')));
    await world.setStates('DISCONNECTED', 'PRIMARY');
    await world.restartTablet('b');
    const read = (name) => Promise.all([0, BLOCK].map((offset) => world.readIn(name, offset)));
    expect(await Promise.all(['one', 'three', 'four'].map(read))).toEqual([
      ['old', 'old'],
      ['two', ''],
      ['two', ''],
    ]);
  });
});

describe('damage in a layer', () => {
  async function withTwo() {
    const world = await withSnapshot();
    await world.write(0, 'new');
    await world.snapshot('two');
    await world.idle();
    return world;
  }

  test('is named with its snapshot by verify, and mended', async () => {
    const world = await withTwo();
    world.fileOn('b1', 0, 1).flip(BLOCKS_AT + 9);
    expect(await world.verify(true)).toEqual(['on node b1, the block at offset 0 of snapshot two is wrong']);
    expect(await world.verify()).toEqual([]);
  });

  test.each([
    ['its page of checksums', (file) => file.punch(TABLE_AT, BLOCK)],
    ['its file', (file) => file.truncate(0)],
  ])('shows no older data when a replica has lost %s', async (_, harm) => {
    const world = await withTwo();

    harm(world.fileOn('a1', 0, 1));
    world.fileOn('a1', 0, 1).beginSync()();
    await world.restart('a1');
    expect([await world.read(0), await world.readIn('two', 0)]).toEqual(['new', 'new']);
  });

  test('shows no older data when a region that is never sealed loses its page of checksums', async () => {
    const world = await withSnapshot();
    await world.write(0, 'new', true);
    await world.nodes.a1.disk.maintain();
    world.fileOn('a1', 0, 1).punch(TABLE_AT, BLOCK);
    expect(await world.read(0)).toBe('new');
  });

  test.each([0, COVER_BYTES / 2])('undoes no trim when the page of covers at %d is lost', async (at) => {
    const world = await withSnapshot();
    await world.volume.zero(0, BLOCK, true, false);
    await world.snapshot('two');
    world.fileOn('a1', 0, 1).punch(at, BLOCK);
    const changes = await (await world.connect({ snapshot: 'two' })).map(0, BLOCK, 'one');
    expect([await world.readIn('two', 0), changes[0].hole]).toEqual(['', false]);
  });

  test('waits for a pile that is away and may have the block, and holds up no other merge', async () => {
    const world = await withTwo();
    for (const name of ['three', 'four']) await world.write(BLOCK, name).then(() => world.snapshot(name));
    await world.idle();
    await world.setStates('PRIMARY', 'DISCONNECTED');
    world.fileOn('a1', 0, 1).flip(BLOCKS_AT);
    for (const id of ['one', 'three']) await world.api.deleteSnapshot({ id });
    await expect(world.merge()).rejects.toThrow('offset 0 of snapshot two may be sound only');
    expect(world.tablet().log.machine.tree.layers.map(({ id }) => id)).toEqual([0, 1, 2, 4]);
    await world.rejoinB();
    await world.merge();
    expect([await world.readIn('two', 0), await world.readIn('four', BLOCK)]).toEqual(['new', 'four']);
  });

  test('that no majority can decide is merged with each copy as it is', async () => {
    const world = await withSnapshot();
    await world.write(0, 'first', true);
    const stale = new Map(world.fileOn('b1', 0, 1).pages);
    await world.write(0, 'second', true);
    await world.idle();
    for (const at of [TABLE_AT, BLOCKS_AT]) world.fileOn('b1', 0, 1).pages.set(at, stale.get(at));
    await world.api.deleteSnapshot({ id: 'one' });
    await world.merge();
    expect([world.on('a1', 0), world.on('b1', 0)]).toEqual(['second', 'first']);
  });

  test('is not spread by a merge', async () => {
    const world = await withTwo();
    for (const at of [0, TABLE_AT, BLOCKS_AT]) world.fileOn('a1', 0, 1).punch(at, BLOCK);
    await world.api.deleteSnapshot({ id: 'one' });
    await world.merge();
    expect([world.on('a1', 0), world.on('b1', 0)]).toEqual(['new', 'new']);
  });

  test('that no replica can mend fails its block, also after a merge, until that is overwritten', async () => {
    const world = await withTwo();
    for (const node of world.all()) for (const at of [1, 2]) world.fileOn(node, 0, 1).flip(BLOCKS_AT + at);
    await expect(world.read(0)).rejects.toThrow('no replica has a sound block at offset 0 of snapshot two');
    await world.api.deleteSnapshot({ id: 'one' });
    await world.merge();
    await expect(world.readIn('two', 0)).rejects.toMatchObject({ code: 'CORRUPT' });
    await world.write(0, 'again');
    expect([await world.read(0), await world.readIn('two', BLOCK)]).toEqual(['again', 'old']);
    await world.api.deleteSnapshot({ id: 'two' });
    await world.merge();
    expect(world.tablet().volume.lost()).toEqual([]);
  });

  test.each([0, -1, 'all'])('of the log, at entry %s about layers, is salvaged with every snapshot', async (which) => {
    const world = withBlobFaults(await withTwo());
    await world.api.rollBack({ id: 'one', forReal: true });
    await world.write(BLOCK, 'top', true);
    await world.api.layers({ measured: true });
    await world.idle();
    const entries = world.idsWith('rollbacks', true);
    for (const id of which === 'all' ? entries : [entries.at(which)]) world.spoil('corrupt', id);
    await expect(world.restartTablet()).rejects.toMatchObject({ code: 'DAMAGED' });
    const record = { id: 2, kind: 'volume', name: 'unit', groups: [0, 0], mayBeNew: false, sizeBytes: 4 * GiB };
    await salvageVolume({ runtime: testRuntime(), bridge: world.bridge, record }, true);
    await world.restartTablet();
    const found = [world.read(0), world.read(BLOCK), world.readIn('one', 0), world.readIn('two', 0)];
    expect(await Promise.all(found)).toEqual(['old', 'top', 'old', 'new']);
  });
});

test('a merge that is killed at any request, with or without the power, changes no version', async () => {
  for (let calls = 0, ended = false; !ended; calls++) {
    const world = await withSnapshot();
    await world.write(0, 'new');
    await world.volume.zero(BLOCK, BLOCK, true, false);
    await world.api.deleteSnapshot({ id: 'one' });
    const { runtime } = world.tablet();
    let left = calls;
    world.hooks.beforeCall = () => {
      if (left-- > 0) return;
      runtime.stop();
      throw new Fault('STOPPED', 'killed');
    };
    ended = await world.merge().then(
      () => true,
      () => false,
    );
    runtime.stop();
    await turns(20);
    world.hooks.beforeCall = () => {};
    for (const node of calls % 2 ? world.all() : []) await world.restart(node);
    await world.restartTablet();
    expect([await world.read(0), await world.read(BLOCK)], `after ${calls} calls`).toEqual(['new', '']);
    let count = 0;
    await world.merge(() => world.write(0, `v${++count}`));
    expect(await world.read(0)).toBe(count ? `v${count}` : 'new');
    world.tablet().runtime.stop();
  }
});

test('a write that goes past a merging top is not hidden by a trim there that a power loss undoes', async () => {
  const world = await start();
  await world.snapshot('one');
  await world.write(20 * MiB, 'old', true);

  await world.write(50 * MiB, 'left', true);
  await world.api.deleteSnapshot({ id: 'one' });
  let digests = 0;
  world.hooks.beforeCall = async (_, method) => {
    if (method === 'digestRow' && ++digests === 1) await world.volume.zero(20 * MiB, BLOCK, false, false);
    if (method === 'digestRow' && digests > 6) throw new Fault('STOPPED', 'killed');
  };
  await world.merge().catch(() => {});
  world.hooks.beforeCall = () => {};
  await world.write(20 * MiB, 'new', true);
  await losePower(world, []);
  expect(await world.read(20 * MiB)).toBe('new');
});

describe('a schedule', () => {
  const taken = (tree, id, createdMs, scheduled = true) =>
    concluded(frozen(tree, { id, name: id, createdMs, sizeBytes: 0, scheduled }), id, true);
  const hourly = { ...FLAT, schedule: { everyMs: 3_600_000, keep: 2, sinceMs: 0 } };

  test('has one turn in each period, also after the clock was set back', () => {
    const tree = taken(hourly, 'a', 7_300_000);
    expect([7_400_000, 10_799_999, 10_800_000, 5].map((nowMs) => isDue(tree, nowMs))).toEqual([
      false,
      false,
      true,
      true,
    ]);
    expect([14_000_000, 15_000_000].map((nowMs) => isOverdue(tree, nowMs))).toEqual([false, true]);
  });

  test('deletes its own oldest, whatever the clock said', () => {
    const tree = [
      ['mine', 0, false],
      ['a', 9],
      ['b', 1],
      ['c', 2],
    ].reduce((before, one) => taken(before, ...one), hourly);
    expect(surplusOf(tree).map(({ id }) => id)).toEqual(['a']);
  });

  test('stops at the most snapshots', () => {
    let tree = hourly;
    for (let count = 0; !isFull(tree); count++) tree = taken(tree, String(count), 0);
    expect(tree.layers).toHaveLength(MAX_SNAPSHOTS + 1);
  });
});
