import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openLmdbIndex } from '../../dist/disk/engine/index-store.js';
import { flipIn } from '../support/damage.js';
import { scratch } from '../support/real-cluster.js';

const PAGE_BYTES = 4096;
const keyOf = (number: number) => `b${String(number).padStart(50, '0')}`;

/** Commits of random sets and removals, some large enough for pages of their own. */
function* commits(seed: number, count: number, keys: number) {
  const change = fc.tuple(fc.nat(keys), fc.nat(keys / 10), fc.constantFrom(null, null, 1, 1, 30, 9000));
  for (const changes of fc.sample(fc.array(change, { maxLength: 6 }), { seed, numRuns: count, unbiased: true }))
    yield changes.flatMap(([first, length, size]) =>
      Array.from({ length: size > 100 ? 2 : length }, (_, at) => [
        keyOf(first + at),
        size && { value: 'v'.repeat(size), payload: null },
      ]),
    );
}

async function inspect(index) {
  const entries = new Map();
  return { damage: await index.inspect((some) => some.forEach(([key, entry]) => entries.set(key, entry))), entries };
}

async function commit(index, model, mutations) {
  await index.write(mutations);
  for (const [key, entry] of mutations) void (entry ? model.set(key, entry) : model.delete(key));
}

test('whatever LMDB writes passes the check of its pages', async () => {
  const path = join(scratch(), 'index.mdb');
  const model = new Map();
  for (let seed = 1; seed <= 10; seed++) {
    const index = openLmdbIndex(path);
    expect((await inspect(index)).entries.size).toBe(model.size);
    for (const mutations of commits(seed, 40, 30_000)) {
      await commit(index, model, mutations);
      expect(await index.inspect(() => {})).toBe(null);
    }
    if (seed % 4 === 0)
      await commit(
        index,
        model,
        [...model.keys()].map((key) => [key, null]),
      );
    await index.close();
  }
});

test('after any flipped bit, the index is found damaged, or LMDB can read and write it', async () => {
  const [path, original] = ['index.mdb', 'original.mdb'].map((name) => join(scratch(), name));
  const states = [new Map()];
  const first = openLmdbIndex(original);
  for (const mutations of commits(1, 12, 500))
    await commit(first, states[states.push(new Map(states.at(-1))) - 1], mutations);
  await first.close();
  const pages = readFileSync(original).length / PAGE_BYTES;
  // Both meta pages whole, then the headers, the ends and the middles of the others.
  const metaBits = Array.from({ length: 2 * 168 * 8 }, (_, at) => [at & 1, at >> 4, (at >> 1) & 7]);
  const offset = fc.oneof(
    fc.nat(40),
    fc.nat(PAGE_BYTES - 1),
    fc.integer({ min: PAGE_BYTES - 100, max: PAGE_BYTES - 1 }),
  );
  const otherBits = fc.sample(fc.tuple(fc.nat(pages - 1), offset, fc.nat(7)), {
    seed: 1,
    numRuns: 3000,
    unbiased: true,
  });
  for (const [page, at, bit] of [...metaBits, ...otherBits]) {
    copyFileSync(original, path);
    flipIn(path, () => page * PAGE_BYTES + at, bit);
    const index = openLmdbIndex(path);
    const { damage, entries } = await inspect(index);
    // A flip may bring back the commit before, which the journal then completes.
    if (!damage || damage.entries === 'whole') expect(states.slice(-2), `${page} ${at} ${bit}`).toContainEqual(entries);
    if (damage) continue;
    for (const mutations of commits(2, 3, 500)) await commit(index, entries, mutations);
    expect([...entries].every(([key, { value }]) => index.get(key).value === value)).toBe(true);
    expect(await index.inspect(() => {}), `${page} ${at} ${bit}`).toBe(null);
    await index.close();
  }
});
