import { describe, expect, test } from 'vitest';
import { currentName, encodeVersion } from '../../../src/buckets/entries.js';
import { ALL, bucketWorld, DAY_MS, textOf, TINY_CACHE } from '../../support/memory-bucket.js';

const LOCK = { versioning: 'Enabled', lock: { retention: null } };
const outcomes = async (...results) => (await Promise.all(results)).map(({ outcome }) => outcome);
const contents = async (world) =>
  (await world.api.versions(ALL)).versions.map(({ key, etag, marker }) => `${key} ${marker ? '-' : etag}`);

async function worldWith(settings, indexCache = TINY_CACHE) {
  const world = await bucketWorld({ indexCache, hurried: true });
  expect(await world.configure(settings)).toBe('done');
  return world;
}

test('of rival conditional puts one wins, also if the key is in a page that has to be read', async () => {
  const world = await worldWith({});
  await world.put('key', 'old');
  await Promise.all(Array.from({ length: 100 }, (_, at) => world.put(`other${at}`)));
  await expect.poll(() => world.tablet().index.state.runs.length).toBeGreaterThan(0);
  await world.restart();
  const rivals = (key, condition) => outcomes(...['a', 'b', 'c'].map((value) => world.put(key, value, { condition })));
  expect([await rivals('key', ['old']), await rivals('new', 'absent')]).toEqual(
    Array(2).fill(['done', 'unmet', 'unmet']),
  );
  expect([await world.get('key'), await world.get('new')]).toEqual(['a', 'a']);
  await world.tidy();
});

test('uploads are paged by key and id', async () => {
  const { api } = await bucketWorld();
  for (const [id, key] of ['b', 'a', 'd/1', 'a', 'd/2', 'e'].entries())
    await api.begin({ key, id: String(id), headers: [] });
  const seen = [];
  for (let last = { key: '', id: '' }, more = true; more; last = seen.at(-1)) {
    const page = await api.multiparts({ prefix: '', delimiter: '/', after: last.key, afterId: last.id, limit: 1 });
    seen.push(...page.entries);
    more = page.truncated;
  }
  expect(seen.map(({ key, id }) => key + id)).toEqual(['a1', 'a3', 'b0', 'd/', 'e5']);
});

test('a download of a large object goes on after that is replaced', async () => {
  const world = await bucketWorld();
  const value = 'abcdefghijklmnopqrstuvwxyz'.repeat(12);
  await world.put('key', value, await world.sendAhead(value));
  const download = await world.download('key');
  await world.put('key', 'newer');
  expect([await textOf(download.read(250, 300, 4)), await world.get('key')]).toEqual([value.slice(250, 300), 'newer']);
  await world.tidy();
});

describe('a lock', () => {
  const retained = (mode, days) => ({ retention: { mode, untilMs: Date.now() + days * DAY_MS } });

  test.each([
    ['COMPLIANCE', retained('COMPLIANCE', 1), 'locked', 'done'],
    ['GOVERNANCE', retained('GOVERNANCE', 1), 'done', 'done'],
    ['a legal hold', { held: true }, 'locked', 'locked'],
  ])('of %s refuses a delete, and with a bypass or after its time gives %s', async (_, labels, bypassed, later) => {
    const world = await worldWith(LOCK);
    const [first, second] = [await world.put('key', 'one', { labels }), await world.put('key', 'two', { labels })];
    expect(await outcomes(world.erase('key', first.versionId), world.erase('key'))).toEqual(['locked', 'done']);
    await world.restart();
    expect(await world.api.closeUnlessLocked({ forReal: true })).toBe(`version ${second.versionId} of key "key"`);
    expect(await outcomes(world.erase('key', second.versionId, true))).toEqual([bypassed]);
    expect(await world.get('key', first.versionId)).toBe('one');
    world.skew.wallMs += 2 * DAY_MS;
    expect(await outcomes(world.erase('key', first.versionId))).toEqual([later]);
  });

  test('can be lengthened, and weakened only as it could be deleted', async () => {
    const world = await worldWith(LOCK);
    await world.put('key', 'one', { labels: retained('GOVERNANCE', 2) });
    const label = (labels, bypass) => world.api.label({ key: 'key', labels, bypass });
    expect(
      await outcomes(
        label(retained('GOVERNANCE', 3), false),
        label(retained('GOVERNANCE', 1), false),
        label({ retention: null }, false),
        label(retained('COMPLIANCE', 1), true),
        label(retained('GOVERNANCE', 9), true),
        label({ retention: null }, true),
        label(retained('COMPLIANCE', 2), false),
      ),
    ).toEqual(['done', 'locked', 'locked', 'done', 'locked', 'locked', 'done']);
  });

  test('that is still on its way into the log stops a delete, and the closing of the bucket', async () => {
    const world = await worldWith(LOCK);
    const { versionId } = await world.put('key');
    const hold = world.api.label({ key: 'key', labels: { held: true }, bypass: false });
    const [erased, closed] = [world.erase('key', versionId), world.api.closeUnlessLocked({ forReal: true })];
    expect([await outcomes(hold, erased), await closed]).toEqual([['done', 'locked'], expect.any(String)]);
    expect(await world.get('key')).toBe('value of key');
  });

  test('comes with each version by default, needs a bucket that has locks, and keeps versioning on', async () => {
    const world = await worldWith({});
    expect(await outcomes(world.put('key', 'one', { labels: { held: true } }))).toEqual(['no-lock']);
    const lock = { retention: { mode: 'COMPLIANCE', count: 1, unit: 'Days' } };
    expect([
      await world.configure({ lock }),
      await world.configure({ versioning: 'Enabled', lock }),
      await world.configure({ versioning: 'Suspended' }),
    ]).toEqual(['lock-needs-versioning', 'done', 'lock-needs-versioning']);
    const [object, marker] = [await world.put('key'), await world.erase('key')];
    expect(await outcomes(world.erase('key', marker.versionId), world.erase('key', object.versionId))).toEqual([
      'done',
      'locked',
    ]);
    await world.tidy();
  });
});

describe('a lifecycle rule', () => {
  const rule = (more) => ({ id: 'rule', enabled: true, prefix: '', tags: [], ...more });
  /** Until a pass has had its effect. */
  const later = (world, days, wanted) => {
    world.skew.wallMs += days * DAY_MS;
    const look = () => ((world.skew.monotonicMs += DAY_MS), contents(world));
    return expect.poll(look, { interval: 20 }).toEqual(wanted);
  };

  test('expires by prefix, size and tag, and not before its day', async () => {
    const tags = [['kind', 'log']];
    const lifecycle = [
      rule({ prefix: 'a/', tags, aboveBytes: 1, belowBytes: 4, days: 3 }),
      rule({ prefix: 'soon', days: 1 }),
      rule({ enabled: false, days: 1 }),
    ];
    const world = await worldWith({ lifecycle });
    const objects = { 'a/due': 'xx', 'a/large': 'xxxx', 'a/small': 'x', 'b/other': 'xx', soon: 'x' };
    for (const [key, value] of Object.entries(objects)) await world.put(key, value, { labels: { tags } });
    await world.put('a/untagged', 'xx');
    const kept = ['a/large xxxx', 'a/small x', 'a/untagged xx', 'b/other xx'];
    await later(world, 2, ['a/due xx', ...kept]);
    await later(world, 2, kept);
    await world.tidy();
  });

  test('hides the current version, erases old ones but the newest and the locked, and then lone markers', async () => {
    const lifecycle = [
      rule({ prefix: 'expiring', days: 1, olderDays: 1 }),
      rule({ prefix: 'kept', olderDays: 1, olderKept: 2 }),
    ];
    const world = await worldWith({ ...LOCK, lifecycle });
    await world.put('expiring', '1');
    for (const value of '12345') await world.put('kept', value, { labels: { held: value === '1' } });
    const kept = ['kept 5', 'kept 4', 'kept 3', 'kept 1'];
    await later(world, 2, ['expiring -', 'expiring 1', ...kept]);
    await later(world, 2, kept);
    await world.tidy();
  });

  test('reaches every key of a bucket that takes many slices', async () => {
    const world = await worldWith({ lifecycle: [rule({ days: 1, belowBytes: 2 })] }, 16 * TINY_CACHE);
    await Promise.all(Array.from({ length: 1200 }, (_, at) => world.put(`k${at}`, at === 700 ? 'xx' : 'x')));
    await later(world, 2, ['k700 xx']);
  });

  test('aborts an old upload, although it still gets parts', async () => {
    const world = await worldWith({ lifecycle: [rule({ prefix: 'a', abortDays: 1 })] });
    for (const key of 'ab') await world.api.begin({ key, id: key, headers: [] });
    world.skew.wallMs += 2 * DAY_MS;
    const info = { sizeBytes: 1, etag: '', headers: [] };
    for (const key of 'ab') await world.api.putPart({ key, id: key, number: 1, info, ...(await world.sendAhead('x')) });
    const open = async () => ((world.skew.monotonicMs += 60_000), (await world.api.multiparts(ALL)).entries);
    await expect.poll(open, { interval: 20 }).toMatchObject([{ key: 'b' }]);
    await world.tidy();
  });
});

describe('a quota', () => {
  test('holds against puts in flight, counts old versions, and lets a full bucket be emptied', async () => {
    const world = await worldWith({ versioning: 'Enabled', quota: { bytes: 2500, objects: null } });
    const puts = await Promise.all([1, 2, 3].map(() => world.put('key', 'x'.repeat(1000))));
    expect(await outcomes(...puts)).toEqual(['done', 'done', 'over-quota']);
    await world.configure({ quota: { bytes: 1, objects: 1 } });
    expect(await outcomes(world.erase('key'), world.erase('other'))).toEqual(['done', 'over-quota']);
    for (const { versionId } of (await world.api.versions(ALL)).versions) await world.erase('key', versionId);
    expect(await world.api.summary({})).toMatchObject({ versions: 0, bytes: 0 });
    await world.tidy();
  });

  test('counts parts, chunks on their way in, and the entries of empty objects', async () => {
    const world = await worldWith({ quota: { bytes: 1000, objects: null } });
    const [{ api }, data] = [world, [Buffer.alloc(600)]];
    const chunk = (index) => api.putChunk({ upload: 'upload', index, data });
    expect([await chunk(0), await chunk(1), await api.abort({ upload: 'upload' })]).toEqual([
      'done',
      'over-quota',
      'done',
    ]);
    const [name, info] = [
      { key: 'key', id: 'id' },
      { sizeBytes: 600, etag: '', headers: [] },
    ];
    await api.begin({ ...name, headers: [] });
    const part = (number) => api.putPart({ ...name, number, info, upload: null, data });
    expect(await outcomes(part(1), part(2))).toEqual(['done', 'over-quota']);
    expect(await outcomes(...Array.from({ length: 50 }, (_, at) => world.put(`k${at}`, '')))).toContain('over-quota');
    await world.tidy();
  });
});

test('a listing ends its page early among many delete markers, and misses no common prefix for that', async () => {
  const world = await bucketWorld();
  const { tree } = world.tablet().index.state.recent;
  const entry = (marker) => encodeVersion({ sizeBytes: 0, etag: '', modifiedMs: 0, headers: [], blobs: [], marker });
  for (const [folder, value] of [
    ['gone', entry(true)],
    ['some', ''],
  ])
    for (let at = 0; at < 110_000; at++) tree.set(currentName(`${folder}/${at}`), value);
  for (const key of ['a/1', 'some/last', 'z']) tree.set(currentName(key), entry(false));
  const pages = [];
  for (let after = ''; after !== null; after = pages.at(-1).next)
    pages.push(await world.api.list({ ...ALL, delimiter: '/', after }));
  expect(pages.map(({ prefixes, objects }) => [...prefixes, ...objects.map(({ key }) => key)])).toEqual([
    ['a/'],
    [],
    ['some/', 'z'],
  ]);
});
