import { expect, test } from 'vitest';
import { Fault } from '../../../src/runtime/fault.js';
import { Dice } from '../../sim/dice.js';
import { ALL, bucketWorld, TINY_CACHE } from '../../support/memory-bucket.js';

const KEYS = ['a', 'a\0', 'a\0b', 'a\x01', 'a/', 'a/1', 'a/2', 'a/b/1', 'ab', 'b/1', '\xff', '\xff\xff'].concat(
  Array.from({ length: 30 }, (_, at) => `k/${at % 5}/${at}`),
);

/** What S3 does, on plain lists. Each key's versions are newest first. */
class Model {
  versions = new Map(KEYS.toSorted().map((key) => [key, []]));
  versioning = undefined;

  add(key: string, versionId = 'null', value = undefined) {
    expect(versionId === 'null').toBe(this.versioning !== 'Enabled');
    this.erase(key, versionId);
    this.versions.get(key).unshift({ versionId, value });
  }

  erase(key: string, versionId: string) {
    this.versions.set(
      key,
      this.versions.get(key).filter((version) => version.versionId !== versionId),
    );
  }

  /** Each item is a common prefix, or a key with what `describe` makes of its versions. */
  list({ prefix, delimiter }, describe) {
    const items = [...this.versions]
      .filter(([key]) => key.startsWith(prefix))
      .flatMap(([key, versions]) => {
        const cut = delimiter ? key.indexOf(delimiter, prefix.length) : -1;
        return describe(versions).map((text) => (cut < 0 ? `${key} ${text}` : key.slice(0, cut + 1)));
      });
    return [...new Set(items)];
  }
}

async function pagesOf(list, request, itemsOf) {
  const all = [];
  for (let next = { after: '', afterId: '' }; next !== null;) {
    const page = await list({ ...request, ...next });
    const items = [...itemsOf(page), ...page.prefixes.map((prefix) => [prefix, prefix])];
    expect(items.length).toBeLessThanOrEqual(request.limit);
    all.push(...items.sort(([left], [right]) => (left < right ? -1 : Number(left > right))).map(([, text]) => text));
    next = typeof page.next === 'string' ? { after: page.next } : page.next;
  }
  return all;
}

async function compare(world, model: Model, dice) {
  const request = {
    prefix: dice.pick(['', '', 'a', 'a/', 'k/', 'a\0', '\xff']),
    delimiter: dice.pick(['', '/']),
    limit: dice.pick([1, 3, 1000]),
  };
  expect(
    await pagesOf(world.api.list, request, ({ objects }) => objects.map(({ key, etag }) => [key, `${key} ${etag}`])),
  ).toEqual(model.list(request, ([current]) => (current?.value ? [current.value.slice(0, 32)] : [])));
  expect(
    await pagesOf(world.api.versions, request, ({ versions }) =>
      versions.map(({ key, versionId, isLatest, marker }) => [key, `${key} ${versionId} ${isLatest} ${marker}`]),
    ),
  ).toEqual(model.list(request, (all) => all.map(({ versionId, value }, at) => `${versionId} ${!at} ${!value}`)));
  const all = [...model.versions.values()];
  expect(await world.api.summary({})).toMatchObject({
    objects: all.filter(([current]) => current?.value).length,
    versions: all.flat().length,
    bytes: all.flat().reduce((total, { value = '' }) => total + value.length, 0),
  });
}

async function step(world, model: Model, dice, key: string, value: string) {
  const { api } = world;
  const known = dice.pick([...model.versions.get(key), { versionId: 'null' }]).versionId;
  const inParts = async () => {
    const [name, cut] = [{ key, id: dice.id() }, dice.between(1, value.length - 1) | 0];
    const parts = [
      [2, 'replaced part'],
      [2, value.slice(0, cut)],
      [3, 'spare part'],
      [7, value.slice(cut)],
    ];
    await api.begin({ ...name, headers: [] });
    for (const [number, text] of parts) {
      const info = { sizeBytes: text.length, etag: '', headers: [] };
      await api.putPart({ ...name, number, info, ...(await world.sendAhead(text)) });
    }
    if (dice.chance(0.2)) return expect(await api.cancel(name)).toBe('done');
    const info = { sizeBytes: value.length, etag: value.slice(0, 32), headers: [] };
    const { versionId } = await api.complete({ ...name, revision: 4, numbers: [2, 7], info, condition: null });
    model.add(key, versionId, value);
  };
  const read = async (version) => {
    const versions = model.versions.get(key);
    const wanted = version ? versions.find(({ versionId }) => versionId === version) : versions[0];
    expect(await world.get(key, version)).toBe(wanted?.value);
  };
  await dice.weighted([
    [8, async () => model.add(key, (await world.put(key, value)).versionId, value)],
    [2, async () => model.add(key, (await world.put(key, value, await world.sendAhead(value))).versionId, value)],
    [1, inParts],
    [
      3,
      async () => {
        const { versionId } = await world.erase(key);
        if (model.versioning) model.add(key, versionId);
        else model.erase(key, 'null');
      },
    ],
    [4, () => world.erase(key, known).then(() => model.erase(key, known))],
    [3, () => read(undefined)],
    [3, () => read(known)],
  ])();
}

test.each([1, 2, 3, 4])('a bucket does what plain lists do, through merges and kills, seed %i', async (seed) => {
  const [dice, model] = [new Dice(seed), new Model()];
  const world = await bucketWorld({ indexCache: TINY_CACHE, hurried: true, level: seed % 2 ? 1 : 2 });
  let count = 0;
  for (let round = 0; round < 60; round++) {
    const keys = KEYS.filter((_, at) => dice.chance(at < 4 ? 0.9 : 0.3));
    await Promise.all(keys.map((key) => step(world, model, dice, key, `v${++count}`.padEnd(dice.pick([5, 20]), '.'))));
    if (round === 14) await world.commit((draft) => (draft.level = 2));
    if (round > 20 && dice.chance(0.2))
      await world.configure({ versioning: (model.versioning = dice.pick(['Enabled', 'Enabled', 'Suspended'])) });
    if (dice.chance(0.3) || round === 14) {
      // The tablet dies in the middle of whatever it does in the background.
      const { runtime } = world.tablet();
      let calls = dice.below(12);
      await new Promise((resolve) => {
        setTimeout(resolve, 30);
        world.hooks.beforeCall = () => {
          if (calls-- > 0) return;
          resolve(runtime.stop());
          throw new Fault('STOPPED', 'killed');
        };
      });
      runtime.stop();
      world.hooks.beforeCall = () => {};
      await world.restart();
    }
    await compare(world, model, dice);
  }
  await world.tidy();
  expect([world.tablet().index.state.serial > 20, await world.verify()]).toEqual([true, []]);

  for (const { key, versionId } of (await world.api.versions(ALL)).versions) await world.erase(key, versionId);
  await world.tidy();
  await expect.poll(() => world.tablet().index.state.weight).toBeLessThan(TINY_CACHE / 32);
});
