import { expect, test } from 'vitest';
import { shared, systemClock } from '../../../src/runtime/clock.js';
import { Fault } from '../../../src/runtime/fault.js';
import { BLOCK, block, GiB, MiB, start } from '../../support/memory-volume.js';
import { turns } from '../../support/turns.js';

const REGION = 64 * MiB;
const codeOf = (work: Promise<unknown>) =>
  work.then((value) => (typeof value === 'string' ? value : 'done')).catch(({ code }) => code);

function recordCalls({ hooks }, wanted: string) {
  const calls = [];
  hooks.beforeCall = (node, method, { blocks, extents }) =>
    method === wanted && calls.push(`${node} ${(blocks ?? extents).length}`);
  return calls;
}

test("a turn's small requests reach each replica as one for each row, and overlapping writes keep their order", async () => {
  const world = await start();
  const offsets = [0, 5 * BLOCK, REGION, GiB];
  const writes = recordCalls(world, 'writeRow');
  await Promise.all(offsets.map((offset) => world.write(offset, `at ${offset}`)));
  expect(writes.sort()).toEqual(['a1 1', 'a1 3', 'b1 1', 'b1 3']);
  const reads = recordCalls(world, 'readRow');
  expect(await Promise.all(offsets.map(world.read))).toEqual(offsets.map((offset) => `at ${offset}`));
  expect(reads.sort()).toEqual(['a1 1', 'a1 3']);

  await Promise.all(['first', 'second', 'third'].map((text) => world.write(0, text)));
  expect([world.on('a1', 0), world.on('b1', 0)]).toEqual(['third', 'third']);
});

test('regions with different holders are written and read apart', async () => {
  const world = await start('mirror-3');
  const { write, read, down, on } = world;
  for (const offset of [0, REGION]) await write(offset, 'old');
  down.add('a1');
  await write(REGION, 'missed');
  down.clear();
  expect(await Promise.all([read(0), read(REGION), read(2 * REGION)])).toEqual(['old', 'missed', '']);
  expect(await Promise.all([read(0), read(REGION)])).toEqual(['old', 'missed']);
  await Promise.all([write(0, 'new'), write(REGION, 'new')]);
  expect([on('a1', 0), on('a1', REGION), on('a2', REGION)]).toEqual(['new', 'old', 'new']);
  await world.copy('a1');
  expect([on('a1', REGION), await world.verify()]).toEqual(['new', []]);
});

test('a full disk fails only the write that needs space, and the others land once, before a later one', async () => {
  const { write, read, hooks, connect } = await start();
  await write(0, 'old');
  const other = await connect();
  hooks.beforeCall = (node, method, { blocks, essential }) =>
    node === 'b1' &&
    method === 'writeRow' &&
    !essential &&
    blocks.includes(9) &&
    Promise.reject(new Fault('NO_SPACE', 'full'));
  const writes = [write(0, 'first'), write(9 * BLOCK, 'new'), other.write(0, block('later'), false)];
  expect(await Promise.all(writes.map(codeOf))).toEqual(['done', 'NO_SPACE', 'done']);
  expect(await read(0)).toBe('later');
});

test('a block that is bad everywhere fails only its own read', async () => {
  const { write, read, fileOn } = await start();
  await Promise.all([write(0, 'lost'), write(BLOCK, 'sound')]);
  for (const node of ['a1', 'b1']) fileOn(node).write(MiB, block('rot'));
  expect(await Promise.all([read(0), read(BLOCK)].map(codeOf))).toEqual(['CORRUPT', 'sound']);
});

test('bad sectors in different places of different replicas fail no request, and raise no alert', async () => {
  const { write, read, hooks, tablet } = await start();
  await Promise.all([write(0, 'one'), write(BLOCK, 'two')]);
  hooks.beforeCall = (node, method, { extents }) =>
    method === 'readRow' &&
    extents.some(([first]) => first === (node === 'a1' ? 0 : 1)) &&
    Promise.reject(new Fault('CORRUPT', 'EIO'));
  expect([await Promise.all([read(0), read(BLOCK)]), tablet().volume.report().alert]).toEqual([['one', 'two'], null]);
});

test('a sync starts early only for a client that flushes each write, and covers no later write', async () => {
  const { write, volume, fileOn } = await start();
  const synced = (offset: number) => String(fileOn('b1').synced.pages.get(MiB + offset)).split(';')[0];
  await write(0, 'one');
  await volume.flush();
  await write(0, 'two');
  await turns();
  expect(synced(0)).toBe('two');
  await write(0, 'three');
  await turns();
  expect(synced(0)).toBe('two');
  await volume.flush();
  await write(0, 'four');
  await turns();
  expect(synced(0)).toBe('three');
});

test('callers share a run only if it starts after their call', async () => {
  let runs = 0;
  const run = shared(systemClock, async () => ++runs);
  expect(await Promise.all([run(), run(), run()])).toEqual([1, 2, 2]);
  expect(await run()).toBe(3);
});
