import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { blobId, channelOf, ORIGIN, positionOf } from '../../../src/disk/blob-id.js';
import { afterBarrier, afterFlags, newChannel } from '../../../src/disk/channel-state.js';
import { splitBlob } from '../../../src/groups/parts.js';
import { Retirement } from '../../../src/node/retirement.js';
import { SCHEMES } from '../../../src/piles/redundancy.js';
import { memoryBridge } from '../../support/memory-bridge.js';
import { bucketUnderFaults } from '../../support/random-bucket-faults.js';
import { outcome } from '../../support/turns.js';

const SIZE = 4000;
const channel = channelOf(7, 1);
const at = (step: number) => (step ? positionOf(1, step) : ORIGIN);
const id = (step: number) => blobId(channel, at(step), 0, SIZE);
const contents = Array.from({ length: 20 }, () => randomBytes(SIZE));
const blobs = (...steps: number[]) => ({ actor: null, ids: steps.map(id), data: steps.map((step) => contents[step]) });
const collect = (number: number, keep: number[], doNotKeep: number[], soft: number) => ({
  actor: null,
  keep: keep.map(id),
  doNotKeep: doNotKeep.map(id),
  order: { channel, previous: at(number - 1), number: at(number) },
  barriers: [{ channel, soft: at(soft), hard: ORIGIN, number: at(number) }],
});

test('in whatever order collects arrive, a barrier holds only once all before it have', () => {
  fc.assert(
    fc.property(fc.array(fc.integer({ min: 1, max: 6 }), { maxLength: 20 }), (arrivals) => {
      let state = newChannel(channel);
      const had = new Set<number>();
      for (const number of [...arrivals, 1, 2, 3, 4, 5, 6]) {
        const { order, barriers } = collect(number, [], [], number);
        state = afterBarrier(afterFlags(state, order, false), barriers[0], false);
        had.add(number);
        expect(state.soft <= at([1, 2, 3, 4, 5, 6, 7].findIndex((wanted) => !had.has(wanted)))).toBe(true);
      }
      expect(state.soft).toBe(at(6));
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('a barrier that was held back does not take effect on the first page of what is sent again', () => {
  const held = afterBarrier(newChannel(channel), { channel, soft: at(9), hard: ORIGIN, number: at(1) }, false);
  expect(afterFlags(held, { channel, previous: ORIGIN, number: positionOf(2, 1) }, false).soft).toBe(ORIGIN);
});

test('block-4-2 gives up no disk that a lagging one cannot make up for', async () => {
  const { proxy, down, setStates, editLayout, catchUp } = await memoryBridge('block-4-2');
  await setStates('PRIMARY', 'DISCONNECTED');
  down.add('a1');
  await proxy.put(blobs(1));
  await proxy.collect(collect(1, [1], [], 1));
  down.clear();
  for (const node of ['a2', 'a3']) down.add(node);
  expect(await editLayout('a')).toEqual([]);
  down.delete('a3');
  await catchUp('a1');
  expect(await editLayout('a')).toHaveLength(1);
});

test('verify leaves unchecked a blob of which too few parts are in reach', async () => {
  const { proxy, down, setStates, verify } = await memoryBridge('block-4-2');
  await setStates('PRIMARY', 'DISCONNECTED');
  down.add('a1');
  await proxy.put(blobs(1));
  await proxy.collect(collect(1, [1], [], 1));
  down.clear();
  for (const node of ['a2', 'a3']) down.add(node);
  expect(await verify()).toMatchObject({ faults: 0, unchecked: 6 });
});

describe.each(['mirror-3', 'block-4-2'])('%s', (redundancy) => {
  const scheme = SCHEMES[redundancy];
  const partBytes = SIZE / scheme.dataParts;
  const spare = `a${scheme.width + 1}`;

  async function start({ alone = true, lagTimeoutMs = undefined } = {}) {
    const world = await memoryBridge(redundancy, 'none', lagTimeoutMs);
    if (alone) await world.setStates('PRIMARY', 'DISCONNECTED');
    const reads = async (...steps: number[]) =>
      expect((await world.proxy.get({ actor: null, ids: steps.map(id) })).data).toEqual(blobs(...steps).data);
    const plant = (slots: number[], step: number, content = contents[step]) =>
      Promise.all(
        slots.map((slot) =>
          world.direct(`a${slot + 1}`, 'put', {
            ids: [id(step)],
            data: [splitBlob(scheme, content)[slot]],
            mend: true,
          }),
        ),
      );
    return { ...world, reads, plant };
  }

  test('a write goes on without one disk, and waits without two', async () => {
    const { proxy, down, bridge, isLagging } = await start();
    down.add('a1');
    await proxy.put(blobs(1));
    expect(isLagging('a1')).toBe(true);
    down.add('a2');
    const waiting = proxy.put(blobs(2));
    expect(await outcome(waiting)).toBe('waiting');
    down.delete('a1');
    bridge.changes.notify();
    await waiting;
  });

  test('a disk that hangs is waited for once, and used again when it answers', async () => {
    const { proxy, hooks, bridge, isLagging } = await start({ lagTimeoutMs: 200 });
    let thaw: () => void;
    const frozen = new Promise<void>((resolve) => (thaw = resolve));
    const puts = [];
    hooks.beforeCall = (node, method) => node === 'a2' && (method === 'put' && puts.push(node), frozen);
    for (const step of [1, 2, 3]) await proxy.put(blobs(step));
    expect([puts.length, isLagging('a2')]).toEqual([1, true]);
    thaw();
    await expect.poll(() => bridge.availability.skips('a2')).toBe(false);
  });

  test('a write that waits for a hung disk goes on when another returns', async () => {
    const { proxy, hooks, down } = await start({ lagTimeoutMs: 50 });
    let asked = 0;
    hooks.beforeCall = (node) => node === 'a2' && (asked++, new Promise(() => {}));
    down.add('a1');
    const waiting = proxy.put(blobs(1));
    await expect.poll(() => asked).toBeGreaterThan(1);
    down.clear();
    await waiting;
  });

  test.each([false, true])(
    'a returning disk deletes nothing across its gap, and gets only what it missed (notes lost: %s)',
    async (lost) => {
      const { proxy, down, held, catchUp, restart, isLagging, hooks, reads } = await start();
      await proxy.put(blobs(1, 2, 3));
      await proxy.collect(collect(1, [1], [], 1));
      down.add('a1');
      await proxy.put(blobs(4));
      await proxy.collect(collect(2, [2, 4], [1], 1));
      down.clear();
      if (lost) for (const node of ['a2', 'a3']) await restart(node);
      await proxy.collect(collect(3, [], [], 4));
      expect(await held('a1')).toEqual([1, 2, 3].map(id));

      const calls = [];
      hooks.beforeCall = (node, method) => calls.push(`${node} ${method}`);
      await reads(2, 4);
      expect(calls).not.toContain('a1 get');
      expect((await catchUp('a1')).copiedBytes).toBe(partBytes);
      expect(calls.some((call) => call.endsWith('range'))).toBe(lost);
      expect([await held('a1'), isLagging('a1')]).toEqual([[2, 4].map(id), false]);
    },
  );

  test('recovery completes what can be read, and calls absent only what two complete disks deny', async () => {
    const { proxy, plant, held, down, editLayout, fill, bridge } = await start();
    const recover = async () =>
      (await proxy.range({ actor: null, after: '', before: '~', restore: true })).items.map((item) => item.id);
    await plant([...Array(scheme.dataParts).keys()], 1);
    await plant([...Array(scheme.dataParts - 1).keys()], 2);
    expect([await recover(), await held(`a${scheme.width}`)]).toEqual([[id(1)], [id(1)]]);

    // Acknowledged without a1. Then a2 is replaced, and a3 is away: only a1 and the new disk lack it.
    down.add('a1');
    await proxy.put(blobs(3));
    down.clear();
    down.add('a2');
    await editLayout('a');
    await fill('a');
    down.add('a3');
    const waiting = recover();
    expect(await outcome(waiting)).toBe('waiting');
    down.delete('a3');
    bridge.changes.notify();
    expect(await waiting).toEqual([id(1), id(3)]);
  });

  test('a new disk counts in no quorum until it has the blocks, and is given only live data', async () => {
    const { proxy, down, editLayout, fill, direct, held, reads, bridge } = await start();
    await proxy.block({ tablet: 9, generation: 5, issuer: 'one' });
    await proxy.put(blobs(1, 2, 3));
    await proxy.collect(collect(1, [1, 3], [], 3));
    down.add('a1');
    expect(await editLayout('a')).toEqual([`node a1 stayed away: rebuilding 1 disk on ${spare}`]);
    down.add('a2');
    const waiting = proxy.put(blobs(4));
    expect(await outcome(waiting)).toBe('waiting');
    down.delete('a2');
    bridge.changes.notify();
    await waiting;
    await fill('a');
    expect((await direct(spare, 'discover', { tablet: 9 })).blockedGeneration).toBe(5);
    expect((await fill('a')).copiedBytes).toBe(2 * partBytes);
    expect(await held(spare)).toEqual([1, 3, 4].map(id));
    for (const node of scheme.dataParts === 1 ? ['a2'] : ['a2', 'a3']) down.add(node);
    await reads(1, 3, 4);
  });

  test('what the pile cannot rebuild alone comes from the other, and what neither has is named', async () => {
    const { proxy, restart, editLayout, fill, nodes, verify, setStates, reads } = await start({ alone: false });
    await proxy.put(blobs(1, 2));
    const emptied = Array.from({ length: scheme.width - scheme.dataParts + 1 }, (_, slot) => `a${slot + 1}`);
    for (const node of emptied) await restart(node, 'new');
    expect(await editLayout('a')).toHaveLength(emptied.length);
    await fill('a');
    await reads(1);
    nodes.b1.storage.rot(contents[2]);
    expect((await fill('a')).named).toEqual(
      emptied.map(() => expect.stringContaining('no sound copy of blob [7:1:1:2:0:4000]')),
    );
    expect((await verify()).named.join()).not.toContain(':1:0:4000');
    await setStates('PRIMARY', 'DISCONNECTED');
    await reads(1);
  });

  test('a disk that moves is never passed over, and its old share is given back', async () => {
    const { proxy, commit, editLayout, fill, down, held, nodes, disksIn, direct, fence, bridge } = await start();
    await proxy.put(blobs(1));
    await commit(({ nodes: [first] }) => (first.draining = true));
    await editLayout('a');
    for (const node of [spare, 'a2']) down.add(node);
    const waiting = proxy.put(blobs(2));
    expect(await outcome(waiting)).toBe('waiting');
    down.delete(spare);
    await waiting;
    down.clear();
    const old = fence();
    await fill('a');
    expect([disksIn('a')[0].node, await held(spare)]).toEqual([spare, [id(1), id(2)]]);
    await expect(direct('a1', 'ping', { fence: old })).rejects.toMatchObject({ code: 'RACE' });
    expect(nodes.a1.disk.spareShares()).toHaveLength(1);
    new Retirement(nodes.a1.runtime, bridge, nodes.a1.disk);
    await expect.poll(() => nodes.a1.disk.sharesOf(0)).toEqual([]);
  });

  test('a retired share stays while it holds the last good copy of a blob', async () => {
    const { proxy, editLayout, fill, down, nodes, bridge } = await start();
    await proxy.put({ ...blobs(1), keep: [id(1)] });
    down.add('a1');
    for (const [name, { storage }] of Object.entries(nodes))
      if (name !== 'a1') for (const part of splitBlob(SCHEMES[redundancy], blobs(1).data[0])) storage.rot(part);
    await editLayout('a');
    await fill('a');
    expect((await fill('a')).faults).toBe(1);
    down.clear();
    const retirement = new Retirement(nodes.a1.runtime, bridge, nodes.a1.disk);
    await expect.poll(() => retirement.troubles).toHaveLength(1);
    expect((await nodes.a1.disk.sharesOf(0)[0].store.get([id(1)])).ids).toEqual([id(1)]);
    await proxy.collect({ actor: null, keep: [], doNotKeep: [id(1)], barriers: [] });
    new Retirement(nodes.a1.runtime, bridge, nodes.a1.disk);
    await expect.poll(() => nodes.a1.disk.sharesOf(0)).toEqual([]);
  });

  test('verify finds a missing, a rotten and a differing copy, and no write in flight', async () => {
    const { proxy, plant, verify, nodes, direct, catchUp, down } = await start({ alone: false });
    const others = [...Array(scheme.width).keys()].slice(1);
    await proxy.put(blobs(1, 2));
    await plant(others, 3);
    await direct('b1', 'put', blobs(3));
    await proxy.collect(collect(1, [1, 2, 3], [], 3));
    await plant([0], 4);
    down.add('a2');
    await proxy.put(blobs(5));
    await proxy.collect(collect(2, [5], [], 3));
    down.clear();
    await plant([1], 1, contents[9]);
    nodes.a3.storage.rot(splitBlob(scheme, contents[2])[2]);
    expect(await verify()).toMatchObject({ faults: 3, mended: 0, unchecked: 1 });
    await catchUp('a2');
    expect((await verify(true)).named).toEqual(
      [/a2.*differs/, /a3.*checksum/, /a1.*missing/].map((text) => expect.stringMatching(text)),
    );
    expect(await verify()).toMatchObject({ faults: 0, unchecked: 0 });
  });
});

test.each([1, 2])('a bucket keeps every acknowledged write through random faults, seed %i', bucketUnderFaults);
