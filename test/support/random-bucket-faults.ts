import fc from 'fast-check';
import { expect } from 'vitest';
import { startBucket } from '../../src/buckets/tablet/tablet.js';
import { DEFAULT_SETTINGS } from '../../src/config/settings.js';
import { channelOf } from '../../src/disk/blob-id.js';
import { Deadline, systemClock } from '../../src/runtime/clock.js';
import { Fault } from '../../src/runtime/fault.js';
import { testRuntime } from './memory.js';
import { memoryBridge } from './memory-bridge.js';
import { heldBy } from './memory-bucket.js';

/** Writes to a bucket in memory while disks fail, lag and are replaced, and checks that nothing acknowledged is lost. */
export async function bucketUnderFaults(seed: number) {
  const dice = fc.sample(fc.noBias(fc.nat(1e6)), { seed, numRuns: 40_000 });
  let thrown = 0;
  const roll = (sides: number) => dice[thrown++ % dice.length] % sides;
  const world = await memoryBridge('mirror-3', 'block-4-2');
  const { down, hooks } = world;
  const possible = new Map<string, (string | undefined)[]>();
  let tablet;
  let sequence = 0;
  async function restartTablet() {
    tablet?.runtime.stop();
    const runtime = testRuntime();
    const record = { id: 2, kind: 'bucket', name: 'unit', groups: [0, 0, 0], mayBeNew: !tablet };
    const clock = {
      ...systemClock,
      after: (delayMs: number, action: () => void) => systemClock.after(delayMs / 50, action),
    };
    tablet = {
      runtime,
      ...(await startBucket({ runtime: { ...runtime, clock }, bridge: world.bridge, record }, DEFAULT_SETTINGS)),
    };
  }
  async function write() {
    const [key, value] = [`key${roll(12)}`, roll(4) ? `value${++sequence}`.padEnd(roll(300)) : undefined];
    const context = { requestId: null, deadline: new Deadline(systemClock, 60_000) };
    possible.set(key, [...(possible.get(key) ?? [undefined]), value]);
    const info = { sizeBytes: 0, etag: '', headers: [] };
    const sent = value
      ? tablet.api.put({ key, info, upload: null, condition: null, data: [Buffer.from(value)] }, context)
      : tablet.api.remove({ key, condition: null }, context);
    await sent.then(() => possible.set(key, [value]), restartTablet);
  }
  async function check() {
    for (const [key, values] of possible) {
      const found = (await tablet.api.find({ key, read: true })).data[0]?.toString();
      expect(values).toContain(found);
      possible.set(key, [found]);
    }
  }
  const writes = async () => {
    for (let count = roll(5); count >= 0; count--) await write();
  };
  await restartTablet();

  for (let round = 0; round < 40; round++) {
    const pile = 'ab'[roll(2)];
    const { node } = world.disksIn(pile)[roll(world.disksIn(pile).length)];
    const fault = roll(6);
    down.add(node);
    await writes();
    if (fault === 0) {
      // The tablet dies with a write on some of the disks.
      const { runtime } = tablet;
      let calls = roll(14);
      hooks.beforeCall = (_, __, { actor }) => {
        if (actor?.generation !== tablet.log.generation || runtime !== tablet.runtime || calls-- > 0) return;
        runtime.stop();
        throw new Fault('STOPPED', 'killed');
      };
      await writes();
      hooks.beforeCall = () => {};
      await restartTablet();
    } else if (fault === 1) {
      await world.editLayout(pile);
      await Promise.all([world.fill(pile).then(() => world.fill(pile)), writes()]);
    } else if (fault === 2) {
      down.clear();
      await world.setStates('PRIMARY', 'DISCONNECTED');
      await writes();
      await world.rejoin('b', undefined, writes);
    } else if (fault === 3) await restartTablet();
    await check();
    down.clear();
    await writes();
    // Sometimes the next fault finds it still behind.
    if (roll(3) > 0 && world.disksIn(pile).some((disk) => disk.node === node))
      await Promise.all([world.catchUp(node), writes()]);
    expect((await world.verify()).named).toEqual([]);
    for (const disk of fault === 5 ? [] : world.disksIn(pile)) await world.catchUp(disk.node);
  }
  for (const { node } of [...world.disksIn('a'), ...world.disksIn('b')]) await world.catchUp(node);
  await restartTablet();
  await check();
  // No orphan and no deleted blob is left on any disk.
  const live = [...(await heldBy(tablet)).blobs, ...(tablet.log.losses.state.checkpoint?.parts ?? [])].sort();
  for (const { node } of [...world.disksIn('a'), ...world.disksIn('b')]) {
    await expect
      .poll(
        async () => (
          await world.catchUp(node),
          (await world.held(node)).filter((blob) => !blob.startsWith(channelOf(2, 0)))
        ),
      )
      .toEqual(live);
  }
}
