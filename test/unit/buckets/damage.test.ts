import { describe, expect, test } from 'vitest';
import { blobChannelIndex, ORIGIN } from '../../../src/disk/blob-id.js';
import { SUBMODES } from '../../../src/piles/states.js';
import { GroupSync } from '../../../src/proxyproxy/syncer.js';
import { GroupVerify } from '../../../src/proxyproxy/verifier.js';
import { systemClock } from '../../../src/runtime/clock.js';
import { Fault } from '../../../src/runtime/fault.js';
import { call } from '../../support/blob-faults.js';
import { bucketWorld } from '../../support/memory-bucket.js';
import { MiB } from '../../support/memory-volume.js';

const DAMAGED = { code: 'DAMAGED' };

/** Returns the keys, which take several parts of a checkpoint. */
async function fillAndCheckpoint(world) {
  const keys = Array.from({ length: 700 }, (_, index) => `k${1000 + index}`.padEnd(1000, '.'));
  await Promise.all(keys.map((key) => world.put(key, 'v')));
  await world.tablet().log.losses.replaceLog(call().deadline);
  await world.collected();
  return keys;
}

describe.each(['corrupt', 'missing'] as const)('a log entry that is %s', (how) => {
  test.each(['middle', 'newest'])('in the %s stops its tablet until a store with it is back', async (key) => {
    const world = await bucketWorld();
    await world.putAll('first', 'middle', 'newest');
    await world.remove('newest');
    await world.collected();
    await world.setStates('PRIMARY', 'DISCONNECTED');
    world.down.add('b1');
    world.spoil(how, world.idsWith(key, true).at(-1), ['a1']);
    await expect(world.restart()).rejects.toMatchObject(DAMAGED);
    world.down.clear();
    await world.restart();
    world.down.add('b1');
    await world.restart();
    expect([await world.get('middle'), await world.get('newest')]).toEqual(['value of middle', undefined]);
  });

  test('is salvaged past, with the key that it overwrote named and nothing leaked', async () => {
    const world = await bucketWorld();
    await world.putAll('kept', 'overwritten');
    await world.put('overwritten', 'second');
    await world.putAll('later');
    world.spoil(how, world.idsWith('overwritten', true).at(-1));
    const plan = await world.salvage(false);
    expect(plan.join('\n')).toMatch(
      /changes made after 2.* before 2[^]*6 B in 1 piece[^]*key "overwritten" is removed/,
    );
    await expect(world.restart()).rejects.toMatchObject(DAMAGED);
    expect(await world.salvage()).toEqual(plan);
    for (let round = 0; round < 2; round++) {
      await world.restart();
      await expect.poll(world.payloads).toBe(3);
      expect(await Promise.all(['kept', 'overwritten', 'later'].map((key) => world.get(key)))).toEqual([
        'value of kept',
        undefined,
        'value of later',
      ]);
    }
    await world.collected();
    expect(await world.verify()).toEqual([]);
  });

  test('costs a running tablet nothing, once a verify has met it', async () => {
    const world = await bucketWorld();
    await world.putAll('first', 'second');
    world.spoil(how, world.idsWith('first', true)[0]);
    await world.verify(true);
    await world.restart();
    expect(await world.get('first')).toBe('value of first');
  });
});

test('a corrupt blob beside the last entry fails its key, and does not bring back the older value', async () => {
  const world = await bucketWorld();
  await world.putAll('key', 'other');
  await world.put('key', 'newer');
  world.tablet().runtime.stop();
  world.spoil('corrupt', world.idsWith('newer', false)[0]);
  await world.restart();
  await expect(world.get('key')).rejects.toThrow('no sound copy of key "key"');
  await world.restart();
  expect([await world.get('other'), world.tablet().log.losses.names]).toEqual(['value of other', ['key "key"']]);
  await world.put('key', 'again');
  expect([await world.get('key'), world.tablet().log.losses.names]).toEqual(['again', []]);
});

test('a corrupt entry that a checkpoint has replaced does not stop a start', async () => {
  const world = await bucketWorld();
  world.hooks.beforeCall = (_, method, { barriers }) =>
    method === 'collect' && barriers.some(({ hard }) => hard > ORIGIN) && new Promise(() => {});
  await world.putAll('old');
  void world.tablet().log.losses.replaceLog(call().deadline).catch(String);
  await expect.poll(() => world.idsWith('replaces', true)).toHaveLength(1);
  await world.put('new');
  world.spoil('corrupt', world.idsWith('old', true)[0]);
  await world.restart();
  expect(await world.get('old')).toBe('value of old');
});

test('a lost part of a checkpoint costs the range of keys that the salvage names', async () => {
  const world = await bucketWorld();
  const keys = await fillAndCheckpoint(world);
  world.spoil('corrupt', world.idsWith(keys[350], false).at(-1));
  await expect(world.restart()).rejects.toMatchObject(DAMAGED);
  const [, from, to] = /all keys after key "(.*)" and before key "(.*)" are lost/.exec((await world.salvage())[0]);
  await world.restart();
  expect(await world.keys()).toEqual(keys.filter((key) => key <= from || key >= to));
  expect([await world.get(from), await world.get(to)]).toEqual(['v', 'v']);
});

test('a checkpoint whose entry is lost is found by the salvage', async () => {
  const world = await bucketWorld();
  const keys = await fillAndCheckpoint(world);
  await world.putAll('later');
  world.spoil('corrupt', world.idsWith('replaces', true).at(-1));
  await expect(world.restart()).rejects.toMatchObject(DAMAGED);
  await world.salvage();
  await world.restart();
  expect(await world.keys()).toEqual([...keys, 'later']);
  expect(await world.get(keys[0])).toBe('v');
});

test('so are its parts on both sides of a blob that only the lost entry named', async () => {
  const world = await bucketWorld();
  let between;
  world.hooks.beforeCall = (_, method, { ids, data }) => {
    const isPart = method === 'put' && data[0].length > 200_000 && blobChannelIndex(ids[0]);
    return isPart && (between ??= world.put('between', 'x'.repeat(140_000)));
  };
  const keys = await fillAndCheckpoint(world);
  await world.putAll('later');
  for (const text of ['replaces', 'between']) world.spoil('corrupt', world.idsWith(text, true).at(-1));
  await world.salvage();
  await world.restart();
  expect(await world.keys()).toEqual(expect.arrayContaining(keys));
});

test('a salvage does not take a refused deletion of the bucket for a true one', async () => {
  const world = await bucketWorld();
  await world.putAll('first');
  expect(await world.tablet().log.submit(['close'])).toBe('not-empty');
  await world.putAll('later');
  world.spoil('corrupt', world.idsWith('first', true)[0]);
  await world.salvage();
  await world.restart();
  expect([world.tablet().log.machine.closed, await world.get('later')]).toEqual([false, 'value of later']);
});

test('a salvage that is killed after any write loses no more, and can be repeated', async () => {
  const world = await bucketWorld();
  world.hooks.beforeCall = (_, method) => method === 'collect' && new Promise(() => {});
  for (const key of ['first', 'lost', 'never kept']) await world.put(key);
  world.spoil('corrupt', world.idsWith('lost', true)[0]);
  for (let writes = 0, done = false; !done; writes++) {
    let left = writes;
    world.hooks.beforeCall = (_, method) => {
      if (['put', 'collect'].includes(method) && left-- <= 0) throw new Fault('INTERNAL', 'killed');
    };
    done = await world.salvage().then(Boolean, () => false);
    world.hooks.beforeCall = () => {};
    if (await world.restart().catch(Boolean)) continue;
    await world.collected();
    expect([await world.get('first'), await world.get('never kept')]).toEqual([
      'value of first',
      'value of never kept',
    ]);
  }
});

test('a generation is never used twice, even if its block is lost', async () => {
  const world = await bucketWorld();
  await world.restart();
  const { generation } = world.tablet().log;
  const send = world.bridge.rpc.call;
  world.bridge.rpc.call = async (...args) =>
    args[2] === 'block'
      ? undefined
      : args[2] === 'discover'
        ? { ...(await send(...args)), blockedGeneration: -1 }
        : send(...args);
  await world.restart();
  expect(world.tablet().log.generation).toBeGreaterThan(generation);
});

test('a verify finds a needed blob that a pile calls garbage, and garbage that a pile keeps', async () => {
  const world = await bucketWorld();
  await world.putAll('needed', 'deleted');
  const [needed, deleted] = ['needed', 'deleted'].map((key) => world.idsWith(key, false)[0]);
  await world.remove('deleted');
  await world.collected();
  await world.direct('b1', 'collect', { keep: [], doNotKeep: [needed], barriers: [] });
  await world.direct('b1', 'put', { ids: [deleted], data: [Buffer.from('value of deleted')], revive: true });
  const found = [expect.stringContaining('garbage, yet kept in pile b'), expect.stringMatching(/"needed" .* pile b/)];
  expect([await world.verify(), await world.verify(true), await world.verify()]).toEqual([found, found, []]);
  expect((await world.held('b1')).filter(blobChannelIndex)).toEqual([needed]);
});

test('a bad copy that is deleted just before it is mended leaves no fault behind', async () => {
  const world = await bucketWorld();
  await world.putAll('key');
  const [id] = world.idsWith('key', false);
  world.spoil('corrupt', id, ['b1']);
  world.hooks.beforeCall = async (_, method, { mend }) => {
    if (method !== 'put' || !mend) return;
    await world.remove('key');
    await expect.poll(async () => (await world.direct('b1', 'judge', { ids: [id] }))[0].doomed).toBe(true);
    await world.collected();
  };
  const job = world.jobOf(new GroupVerify(world.bridge, 0, { kind: 'verify', job: 'once' }, true));
  await job.run();
  expect(job.progress).toMatchObject({ faults: 1, mended: 1 });
});

test('a verify raises no alarm under writes and deletes', async () => {
  const world = await bucketWorld();
  let writing = true;
  const load = (async () => {
    for (let count = 0; writing; count++)
      await (count % 3 ? world.put(`${count % 20}`) : world.remove(`${count % 20}`));
  })();
  for (let round = 0; round < 40; round++) expect(await world.verify()).toEqual([]);
  writing = false;
  await load;
});

test('a sync copies all else, mends its source from the rejoining pile, and ends only once the loss is accepted', async () => {
  const world = await bucketWorld();
  await world.putAll('only in b');
  await world.setStates('PRIMARY', 'DISCONNECTED');
  await world.putAll('lost', 'sound');
  world.spoil('missing', world.idsWith('only in b', false)[0], ['a1']);
  world.spoil('corrupt', world.idsWith('lost', false)[0], ['a1']);
  for (const submode of SUBMODES) {
    await world.setStates('PRIMARY', 'NOT_SYNCHRONIZED', submode);
    const job = world.jobOf(new GroupSync(world.bridge, 0, { pile: 'b', syncId: 'sync', submode }));
    const running = job.run();
    if (submode === SUBMODES[2]) {
      await expect.poll(() => job.progress.refusal?.lost).toEqual(['key "lost"']);
      expect(await world.held('b1')).toContain(world.idsWith('sound', false)[0]);
      expect(world.faults.size).toBe(1);
      await world.commit((draft) => (draft.piles[1].acceptLoss = true));
    }
    await running;
    expect(job.progress.named).toEqual(submode === SUBMODES[2] ? ['key "lost"'] : []);
  }
});

test('a disk that is down to its reserve refuses an empty object, and takes a delete', async () => {
  const world = await bucketWorld();
  await world.put('key');
  world.nodes.b1.storage.freeBytes = 2 * MiB;
  await world.nodes.b1.disk.maintain();
  expect(await world.remove('key')).toBe('done');
  await expect(world.put('empty', '')).rejects.toMatchObject({ code: 'NO_SPACE' });
});

test('a tablet starts on a disk that deletes have filled', async () => {
  const world = await bucketWorld();
  await world.putAll('key');
  world.nodes.b1.storage.freeBytes = 100 * 1024;
  await world.nodes.b1.disk.maintain();
  const put = { ids: world.idsWith('key', false), data: [Buffer.from('value of key')], mend: true, essential: true };
  await expect(world.direct('b1', 'put', put)).rejects.toMatchObject({ code: 'NO_SPACE' });
  await world.restart();
  expect(await world.get('key')).toBe('value of key');
});

test('stuck collection is reported, and clears again', async () => {
  const world = await bucketWorld();
  let skewMs = 0;
  await world.restart({
    ...systemClock,
    monotonicMs: () => systemClock.monotonicMs() + skewMs,
    after: (delayMs, action) => systemClock.after(delayMs / 50, action),
  });
  world.hooks.beforeCall = (_, method) => {
    if (method === 'collect') throw new Fault('INTERNAL', 'its index is broken');
  };
  await world.put('key');
  await expect.poll(() => ((skewMs += 5000), world.tablet().log.stuck)).toContain('its index is broken');
  world.hooks.beforeCall = () => {};
  await expect.poll(() => world.tablet().log.stuck).toBeNull();
});
