import { expect, test } from 'vitest';
import { ALL, bucketWorld, DAY_MS } from '../../support/memory-bucket.js';

const LOCKED = { labels: { retention: { mode: 'COMPLIANCE', untilMs: Date.now() + 1000 * DAY_MS } } };

async function lockWorld() {
  const world = await bucketWorld({ hurried: true });
  await world.configure({ versioning: 'Enabled', lock: { retention: null } });
  return world;
}

/** Returns the values of the versions that are left. */
async function salvaged(world, lost: string) {
  await world.collected();
  world.spoil('corrupt', lost);
  await world.salvage();
  await world.restart();
  await world.tidy();
  const { versions } = await world.api.versions(ALL);
  return Promise.all(versions.map(({ key, versionId }) => world.get(key, versionId)));
}

test.each([
  ['locked, in a run', 'one', LOCKED, true],
  ['in the log', 'one', {}, false],
  ['locked and empty', '', LOCKED, false],
  ['large', 'of more than eight blobs', null, true],
])(
  'a version that is %s outlasts the loss of the entry that put a newer one over it',
  async (_, value, more, flush) => {
    const world = await lockWorld();
    await world.put('key', value, more ?? (await world.sendAhead(value)));
    if (flush) await world.flush();
    for (const newer of ['SECOND', 'three']) await world.put('key', newer);
    expect(await salvaged(world, world.idsWith('SECOND', true)[0])).toEqual(['three', 'SECOND', value]);
  },
);

test('a deleted version stays deleted, although its blobs are still there', async () => {
  const world = await lockWorld();
  const { versionId } = await world.put('key', 'large', await world.sendAhead('large'));
  await world.flush();
  await world.erase('key', versionId);
  await world.put('other', 'LOST');
  await world.put('key', 'newer');
  expect(await salvaged(world, world.idsWith('LOST', true)[0])).toEqual(['newer']);
});

test('a lock whose own entry is left holds, though an older entry of its version shows through', async () => {
  const world = await lockWorld();
  const { versionId } = await world.put('key', 'one');
  await world.put('key', 'SECOND');
  await world.api.label({ key: 'key', version: versionId, ...LOCKED, bypass: false });
  expect(await salvaged(world, world.idsWith('SECOND', true)[0])).toEqual(['one']);
  expect((await world.erase('key', versionId, true)).outcome).toBe('locked');
});

test('with the page of the current version lost, the newest that is left takes its place', async () => {
  const world = await lockWorld();
  await world.put('key', '1', LOCKED);
  await world.flush();
  for (let count = 2; count <= 200; count++) await world.put('key', String(count), LOCKED);
  const left = await salvaged(world, (await world.flush())[0].id);
  expect([left.length > 100, await world.get('key')]).toEqual([true, left[0]]);
  expect(left).toEqual(left.map((_, at) => String(left.length - at)));
});
