import { expect, test } from 'vitest';
import { blobId, channelOf, positionOf } from '../../../src/disk/blob-id.js';
import { sidesOf } from '../../../src/distconf/config.js';
import { blankDisk } from '../../../src/distconf/layout.js';
import { Fault } from '../../../src/runtime/fault.js';
import { memoryBridge } from '../../support/memory-bridge.js';
import { start } from '../../support/memory-volume.js';
import { outcome } from '../../support/turns.js';

const id = (step: number) => blobId(channelOf(7, 1), positionOf(1, step), 0, 4);
const blob = (step: number) => ({ actor: null, ids: [id(step)], data: [Buffer.from('data')] });
const leavingOut = (node: string) => (draft) => {
  const [side] = sidesOf(draft, 'a');
  side.disks = side.disks.map((disk) => (disk.node === node ? { ...blankDisk(draft, node), since: 0 } : disk));
};

test.each([
  ['a write', (proxy) => proxy.put(blob(1))],
  ['a block', (proxy) => proxy.block({ tablet: 7, generation: 1, issuer: 'x' })],
  ['a ping', (proxy) => proxy.ping({ actor: null })],
  ['a listing', (proxy) => proxy.range({ actor: null, after: '', before: '~' })],
])('%s waits for both disks until a commit leaves one out', async (_, request) => {
  const { proxy, down, commit } = await memoryBridge('mirror-2');
  down.add('a2');
  const asked = request(proxy).then(() => 'done');
  expect(await outcome(asked)).toBe('waiting');
  await commit(leavingOut('a2'));
  expect(await asked).toBe('done');
});

test('a disk that comes back gets only what it missed, also a block that passed it while it was blank', async () => {
  const { proxy, down, commit, fill, direct, held, hooks } = await memoryBridge('mirror-2');
  await proxy.put(blob(1));
  down.add('a2');
  await commit(leavingOut('a2'));
  await proxy.put(blob(2));
  down.clear();
  // Its last step while blank is to list what it holds.
  hooks.afterCall = async (node, method) => {
    if (node === 'a2' && method === 'range') await direct('a1', 'block', { tablet: 9, generation: 5, issuer: 'x' });
  };
  await fill('a');
  hooks.afterCall = () => null;
  expect(await fill('a')).toMatchObject({ copiedBytes: 4 });
  expect(await held('a2')).toEqual([id(1), id(2)]);
  expect(await direct('a2', 'discover', { tablet: 9 })).toMatchObject({ blockedGeneration: 5 });
});

test('a volume goes on without a replica only once its disk is blank', async () => {
  const { write, on, hooks, commit } = await start('mirror-2');
  await write(0, 'first', true);

  hooks.beforeCall = (node, method) =>
    node === 'a2' && /Row$/.test(method) && Promise.reject(new Fault('UNREACHABLE', 'cut'));
  const written = write(0, 'second', true).then(() => 'done');
  expect(await outcome(written)).toBe('waiting');
  await commit(leavingOut('a2'));
  expect([await written, on('a1', 0), on('a2', 0)]).toEqual(['done', 'second', 'first']);
});
