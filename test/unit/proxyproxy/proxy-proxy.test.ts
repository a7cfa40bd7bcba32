import { describe, expect, test } from 'vitest';
import { blobId, channelOf, ORIGIN, positionOf } from '../../../src/disk/blob-id.js';
import { memoryBridge } from '../../support/memory-bridge.js';

const channel = channelOf(7, 1);
const id = (step: number) => blobId(channel, positionOf(1, step), 0, 4);
const blobs = (...steps: number[]) => ({ actor: null, ids: steps.map(id), data: steps.map(() => Buffer.from('data')) });
const flags = (keep: number[], doNotKeep: number[], soft = 0, hard = 0) => ({
  actor: null,
  keep: keep.map(id),
  doNotKeep: doNotKeep.map(id),
  barriers: [{ channel, soft: soft ? positionOf(1, soft) : ORIGIN, hard: hard ? positionOf(1, hard) : ORIGIN }],
});

test('garbage is what lies under the hard barrier, or under the soft one without a Keep', async () => {
  const { proxy, held } = await memoryBridge();
  await proxy.put(blobs(1, 2, 3, 4, 5));
  await proxy.collect(flags([1, 2, 3], [3], 4, 1));
  await proxy.collect(flags([3], [], 2));
  expect((await proxy.put(blobs(3))).discarded).toContain(id(3));
  for (const node of ['a1', 'b1']) expect(await held(node)).toEqual([id(2), id(5)]);
});

test('one issuer wins a block, which stops reads and writes, even if only the other pile has it', async () => {
  const { proxy, direct } = await memoryBridge();
  const block = { tablet: 7, generation: 1, issuer: 'one' };
  await direct('b1', 'block', block);
  await direct('b1', 'block', block);
  const actor = { tablet: 7, generation: 1 };
  for (const call of [
    () => proxy.get({ actor, ids: [] }),
    () => proxy.put({ ...blobs(1), actor }),
    () => proxy.block({ ...block, issuer: 'two' }),
  ]) {
    await expect(call()).rejects.toMatchObject({ code: 'BLOCKED' });
  }
});

test('a disk answers RACE to an old fence, and the proxy absorbs it', async () => {
  const { proxy, direct, fence, setStates, down, held } = await memoryBridge();
  const old = fence();
  down.add('b1');
  const waiting = proxy.put(blobs(1));
  await setStates('PRIMARY', 'DISCONNECTED');
  await waiting;
  expect(await held('a1')).toEqual([id(1)]);
  await expect(direct('a1', 'ping', { fence: { ...fence(), ppGeneration: old.ppGeneration } })).rejects.toMatchObject({
    code: 'RACE',
  });
});

test('a recovery read restores a half-written blob everywhere', async () => {
  const { proxy, direct, held } = await memoryBridge();
  await direct('b1', 'put', blobs(1));
  expect((await proxy.get({ actor: null, ids: [id(1)], restore: true })).ids).toEqual([id(1)]);
  expect(await held('a1')).toEqual([id(1)]);
});

describe('a rejoin', () => {
  /** Pile b has blobs 1 to 3. It missed the Keep of 2, the end of 1, the orphaning of 3, and all of 4. */
  async function behind() {
    const world = await memoryBridge();
    await world.proxy.put(blobs(1, 2, 3));
    await world.proxy.collect(flags([1], [], 1));
    await world.setStates('PRIMARY', 'DISCONNECTED');
    await world.proxy.put(blobs(4));
    await world.proxy.collect(flags([2, 4], [1], 4));
    return world;
  }

  test('ends with the live blobs, and copies only the missing one', async () => {
    const { rejoin, held } = await behind();
    expect(await rejoin('b')).toBe(4);
    expect(await held('b1')).toEqual([id(2), id(4)]);
  });

  test.each([
    ['without WRITE_KEEP, a barrier destroys a live blob', [1], []],
    ['with WRITE_KEEP too late, likewise', [1, 0], []],
    ['with WRITE_KEEP first, it survives', [0, 1], [2]],
    ['without the barrier stage, deleted blobs stay', [0, 2], [1, 2, 3, 4]],
  ])('%s', async (_, stages, steps) => {
    const { rejoin, held, direct } = await behind();
    await rejoin('b', stages);
    expect(await held('b1')).toEqual(steps.map(id));
    expect((await direct('b1', 'get', { ids: [id(2)] })).ids.length).toBe(steps.includes(2) ? 1 : 0);
  });

  const numbered = (number: number, keep: number[], doNotKeep: number[], soft: number) => ({
    ...flags(keep, doNotKeep),
    order: { channel, previous: number > 1 ? positionOf(1, number - 1) : ORIGIN, number: positionOf(1, number) },
    barriers: [{ channel, soft: positionOf(1, soft), hard: ORIGIN, number: positionOf(1, number) }],
  });

  test('copies no barrier ahead of a Keep that has reached only the source', async () => {
    const { proxy, setStates, rejoin, direct, held } = await memoryBridge();
    await proxy.put(blobs(1, 2, 3));
    await proxy.collect(numbered(1, [1], [], 1));
    await setStates('PRIMARY', 'DISCONNECTED');
    await rejoin('b', [0, 1], async (stage) => stage === 1 && direct('a1', 'collect', numbered(2, [2], [], 3)));
    expect(await held('b1')).toEqual([id(1), id(2)]);
  });

  test('leaves no barrier waiting for a collect that a disk missed without a mark', async () => {
    const { proxy, setStates, rejoin, direct, held, disksIn, isLagging } = await memoryBridge('none', 'mirror-3');
    const [late, ...others] = disksIn('b').map(({ node }) => node);
    await proxy.put(blobs(1));
    await setStates('PRIMARY', 'DISCONNECTED');
    await rejoin('b', [0, 1, 2], async (stage) => {
      if (stage < 2) return;
      for (const node of ['a1', ...others]) await direct(node, 'collect', numbered(1, [], [1], 1));
      await proxy.collect(numbered(2, [], [1], 1));
      expect(isLagging(late)).toBe(true);
    });
    expect(await held(late)).toEqual([]);
  });

  test('sends each submode its own share of the live traffic', async () => {
    const { rejoin, proxy, direct } = await behind();
    const seen = [];
    await rejoin('b', [0, 1, 2], async (stage) => {
      const step = 10 * (stage + 1);
      await proxy.put(blobs(step));
      await proxy.collect(flags([step], [], step + 1));
      const [kept, orphan] = await direct('b1', 'judge', { ids: [id(step), id(step + 1)] });
      seen.push({ keep: kept.keep, barrier: orphan.doomed, data: kept.stored });
    });
    expect(seen).toEqual([
      { keep: true, barrier: false, data: false },
      { keep: true, barrier: true, data: false },
      { keep: true, barrier: true, data: true },
    ]);
  });

  test('never brings back a blob that is deleted while it is copied', async () => {
    const { rejoin, proxy, direct, held } = await behind();
    await rejoin('b', [0, 1, 2], async (stage) => {
      if (stage < 2) return;
      await proxy.collect(flags([], [4], 4));
      await direct('b1', 'put', { ...blobs(4), keep: [id(4)] });
    });
    expect(await held('b1')).toEqual([id(2)]);
  });

  test('merges blocks in both directions', async () => {
    const { rejoin, direct } = await behind();
    await direct('a1', 'block', { tablet: 1, generation: 5, issuer: 'a' });
    await direct('b1', 'block', { tablet: 2, generation: 9, issuer: 'b' });
    await rejoin('b');
    expect((await direct('b1', 'discover', { tablet: 1 })).blockedGeneration).toBe(5);
    expect((await direct('a1', 'discover', { tablet: 2 })).blockedGeneration).toBe(9);
  });
});
