import { expect, test } from 'vitest';
import { leavesIn } from '../../../src/buckets/index/table.js';
import { MAX_LOST } from '../../../src/tablets/log/losses.js';
import { ALL, bucketWorld, DAY_MS, TINY_CACHE } from '../../support/memory-bucket.js';

const KEYS = Array.from({ length: 200 }, (_, at) => `k${1000 + at}`);
const CORRUPT = { code: 'CORRUPT' };

/** All keys are in runs, and the victim's newest value is in the page that `lose` spoils. */
async function filled(victim: string) {
  const world = await bucketWorld({ indexCache: TINY_CACHE, hurried: true });
  await Promise.all(KEYS.map((key) => world.put(key, 'old')));
  await world.tidy();
  await world.put(victim, 'new');
  await Promise.all(Array.from({ length: 40 }, (_, at) => world.put(`z${at}`)));
  const { index } = world.tablet();
  await expect.poll(() => index.state.frozen ?? index.state.recent.tree.get(`o${victim}\0`)).toBeUndefined();
  await world.tidy();
  const covers = ({ first, last }) => first <= `o${victim}\0` && last >= `o${victim}\0`;
  const table = index.state.runs.flatMap(({ tables }) => tables).find(covers);
  const leaf = leavesIn(await index.pages.directory(table), table.id).find(covers);
  return { world, table, leaf };
}

test('a page that one pile has lost is read from the other', async () => {
  const { world, table, leaf } = await filled('k1100');
  for (const { id } of [table, leaf]) world.spoil('corrupt', id, ['a1']);
  await world.restart();
  expect([await world.get('k1100'), (await world.keys()).length]).toEqual(['new', 240]);
});

test.each(['corrupt', 'missing'])('a leaf that is %s fails its keys alone, until a salvage names them', async (how) => {
  const { world, leaf } = await filled('k1100');
  world.spoil(how, leaf.id);
  await world.restart();
  await expect(world.get('k1100')).rejects.toMatchObject(CORRUPT);
  await expect(world.put('k1100')).rejects.toThrow('bucket salvage');
  expect((await world.verify()).join()).toMatch(/a page of the index from key/);

  // Enough for merges, which must neither stop nor pass the page.
  await Promise.all(Array.from({ length: 400 }, (_, at) => world.put(`a${at}`)));
  await expect.poll(() => world.tablet().index.state.memoryWeight).toBeLessThan(TINY_CACHE / 16);
  await expect(world.get('k1100')).rejects.toMatchObject(CORRUPT);
  expect([await world.get('k1000'), await world.get('a7')]).toEqual(['old', 'value of a7']);
  const { objects, next } = await world.api.list({ ...ALL, prefix: 'k' });
  expect(objects.at(-1).key < 'k1100').toBe(true);
  await expect(world.api.list({ ...ALL, prefix: 'k', after: next })).rejects.toMatchObject(CORRUPT);

  expect((await world.salvage()).join('\n')).toMatch(/the changes in a page of the index from key "k1\d+" up to key/);
  await world.restart();
  const outside = KEYS.filter((key) => `o${key}\0` < leaf.first || `o${key}\0` > leaf.last);
  expect(await world.keys()).toEqual(expect.arrayContaining(outside));
  expect([await world.get('k1100'), (await world.put('k1100')).outcome]).toEqual([undefined, 'done']);
  await world.tidy();
  expect(await world.verify()).toEqual([]);
});

test('a lost directory is made anew from its leaves, and costs nothing', async () => {
  const { world, table } = await filled('k1100');
  world.spoil('corrupt', table.id);
  await world.restart();
  await expect(world.get('k1100')).rejects.toMatchObject(CORRUPT);
  expect(await world.salvage()).toEqual([]);
  await world.restart();
  expect([await world.get('k1100'), (await world.keys()).length]).toEqual(['new', 240]);
  await world.tidy();
});

test('the lost log entry of a merge costs no key', async () => {
  const { world } = await filled('k1100');
  await world.putAll('later');
  for (const id of world.idsWith('step', true).slice(-1)) world.spoil('corrupt', id);
  await expect(world.restart()).rejects.toMatchObject({ code: 'DAMAGED' });
  await world.salvage();
  await world.restart();
  expect([await world.get('k1100'), (await world.keys()).length]).toEqual(['new', 241]);
  await world.tidy();
});

test('a lost page does not make a lifecycle rule count deleted versions among those that it keeps', async () => {
  const world = await bucketWorld({ hurried: true });
  const rule = { id: 'rule', enabled: true, prefix: '', tags: [], olderDays: 1, olderKept: 3 };
  await world.configure({ versioning: 'Enabled', lifecycle: [rule, { ...rule, prefix: 'z', olderKept: 0 }] });
  const ids = [];
  for (const value of '12345678') ids.push((await world.put('key', value)).versionId);
  for (const value of '12') await world.put('z', value);
  await world.flush();
  for (const id of ids.slice(3, 7)) await world.erase('key', id);
  world.spoil('corrupt', (await world.flush())[0].id);
  world.tablet().runtime.stop();
  world.skew.wallMs += 3 * DAY_MS;
  await world.restart();
  await expect.poll(async () => (await world.api.versions({ ...ALL, prefix: 'z' })).versions).toHaveLength(1);
  expect(await Promise.all(ids.slice(0, 3).map((id) => world.get('key', id)))).toEqual(['1', '2', '3']);

  expect(await world.salvage()).toContainEqual(expect.stringContaining('the lifecycle rules are disabled'));
  await world.restart();
  expect((await world.api.settings({})).lifecycle).toMatchObject([{ enabled: false }, { enabled: false }]);
});

test('a lost page that hides some garbage keeps no other from being freed', async () => {
  const world = await bucketWorld({ hurried: true });
  const large = async (key) => world.put(key, 'abc', await world.sendAhead('abc'));
  for (const key of 'abc') await large(key);
  await world.remove('b');
  await world.flush();
  for (const key of 'ac') await world.remove(key);
  await world.flush();
  world.spoil('corrupt', world.tablet().index.state.runs[0].tables[0].id);
  await world.restart();
  await large('z');
  await world.remove('z');
  const garbage = () => ((world.skew.monotonicMs += 60_000), world.tablet().log.machine.usage.garbage);
  await expect.poll(garbage).toBe(3);
});

test('a lost page asks for a salvage, however many payloads are lost', async () => {
  const world = await bucketWorld();
  await world.put('a');
  const [leaf] = await world.flush();
  const keys = Array.from({ length: MAX_LOST }, (_, at) => `k${at}`);
  await Promise.all(keys.map((key) => world.put(key)));
  await world.collected();
  const ids = await Promise.all(keys.map(async (key) => (await world.api.find({ key })).object.blobs[0]));
  for (const id of [...ids, leaf.id]) world.spoil('corrupt', id);
  await world.tablet().log.losses.explain(ids, null);
  await expect(world.get('a')).rejects.toMatchObject(CORRUPT);
  expect(world.tablet().needsSalvage()).toBe(true);
});
