import { expect, test } from 'vitest';
import { BucketMachine } from '../../../src/buckets/tablet/machine.js';
import { startBucket } from '../../../src/buckets/tablet/tablet.js';
import { DEFAULT_SETTINGS } from '../../../src/config/settings.js';
import { blobChannelIndex } from '../../../src/disk/blob-id.js';
import { Deadline, systemClock } from '../../../src/runtime/clock.js';
import { Channels } from '../../../src/tablets/log/channels.js';
import { LogReader } from '../../../src/tablets/log/recovery.js';
import { TabletState } from '../../../src/tablets/log/state.js';
import { testRuntime } from '../../support/memory.js';
import { memoryBridge } from '../../support/memory-bridge.js';
import { turns } from '../../support/turns.js';

let sequence = 0;

async function start({ bridge }, mayBeNew = false) {
  const runtime = testRuntime();
  const record = { id: 2, kind: 'bucket', name: 'unit', groups: [0, 0], mayBeNew };
  const { api } = await startBucket({ runtime, bridge, record }, DEFAULT_SETTINGS);
  return {
    stop: runtime.stop,
    put(key: string, value: string, number = ++sequence) {
      const context = { requestId: ['session', number, 0], deadline: new Deadline(systemClock, 60_000) };
      return api.put(
        {
          key,
          info: { sizeBytes: value.length, etag: '', headers: [] },
          upload: null,
          condition: null,
          data: [Buffer.from(value)],
        },
        context,
      );
    },
    get: async (key: string) => (await api.find({ key, read: true })).data[0]?.toString(),
  };
}

test('a request that is sent again after a move is not applied twice, and the old instance answers nothing', async () => {
  const world = await memoryBridge();
  const old = await start(world, true);
  await old.put('key', 'first', 1e6);
  await old.put('key', 'second');
  const moved = await start(world);
  await moved.put('key', 'first', 1e6);
  expect(await moved.get('key')).toBe('second');
  await expect(old.get('absent')).rejects.toMatchObject({ code: 'BLOCKED' });
});

test('an unacknowledged entry on a returning pile is never replayed', async () => {
  const world = await memoryBridge();
  const old = await start(world, true);
  await old.put('key', 'acknowledged');
  const before = (await world.held('a1')).length;
  world.down.add('b1');
  const lost = old.put('key', 'unacknowledged').catch(() => 'failed');
  await expect.poll(async () => (await world.held('a1')).length).toBeGreaterThan(before);
  old.stop();
  expect(await lost).toBe('failed');
  world.down.clear();
  await world.setStates('DISCONNECTED', 'PRIMARY');
  (await start(world)).stop();
  await world.rejoin('a');
  expect(await (await start(world)).get('key')).toBe('acknowledged');
});

test('a checkpoint cuts the log, and a restart finds everything', async () => {
  const world = await memoryBridge();
  const tablet = await start(world, true);
  const keys = Array.from({ length: 300 }, (_, index) => String(index).padEnd(1000, 'k'));
  for (const key of keys) await tablet.put(key, key.slice(0, 3));
  const logLength = async () => (await world.held('b1')).filter((id) => blobChannelIndex(id) === 0).length;
  await expect.poll(logLength).toBeLessThan(150);
  const restarted = await start(world);
  for (const key of keys) expect(await restarted.get(key)).toBe(key.slice(0, 3));
});

test('in a pile that was forced in the middle of a sync, only the key that misses its blob fails', async () => {
  const world = await memoryBridge();
  const tablet = await start(world, true);
  await tablet.put('key', 'old');
  await tablet.put('other', 'sound');
  await world.setStates('PRIMARY', 'DISCONNECTED');
  await tablet.put('key', 'new');
  await expect.poll(async () => (await world.held('a1')).filter(blobChannelIndex).length).toBe(2);
  tablet.stop();
  await world.rejoin('b', [0, 1]);
  await world.setStates('DISCONNECTED', 'PRIMARY');
  world.bridge.config().epoch = { id: 'forced', forcedPile: 'b', partial: true };
  const forced = await start(world);
  await expect(forced.get('key')).rejects.toThrow('no sound copy of key "key"');
  expect(await forced.get('other')).toBe('sound');
});

async function afterCheckpoint() {
  const world = await memoryBridge();
  const tablet = await start(world, true);
  await Promise.all(Array.from({ length: 300 }, (_, index) => tablet.put(String(index).padEnd(1000, 'k'), 'v')));
  const logged = async () => (await world.held('b1')).filter((id) => blobChannelIndex(id) === 0);
  const [oldest] = await logged();
  await expect.poll(() => logged()).not.toContain(oldest);
  return { world, tablet };
}

test('a warm-up succeeds when the last thing logged was a checkpoint', async () => {
  const { world } = await afterCheckpoint();
  const channels = new Channels(testRuntime(), world.bridge, { id: 2, groups: [0, 0] });
  const warm = await new LogReader(
    testRuntime().clock,
    channels,
    null,
    () => new TabletState(new BucketMachine()),
  ).read(null);
  expect(warm.machine.usage.objects).toBe(300);
});

test('other work gets its turn while a long log is replayed', async () => {
  const world = await memoryBridge();
  const tablet = await start(world, true);
  world.hooks.beforeCall = (_, method) => method === 'collect' && new Promise(() => {});
  for (let index = 0; index < 100; index++) await tablet.put(String(index).padEnd(10_000, 'k'), 'v');
  const state = new TabletState(new BucketMachine());
  const channels = new Channels(testRuntime(), world.bridge, { id: 2, groups: [0, 0] });
  const reading = new LogReader(testRuntime().clock, channels, null, () => state).read(null);
  const sizes = new Set();
  for (; state.machine.usage.objects < 99; await turns(1)) sizes.add(state.machine.usage.objects);
  await reading;
  expect(sizes.size).toBeGreaterThan(5);
});
