import fc from 'fast-check';
import { expect, test } from 'vitest';
import { currentName, keyIn, olderName } from '../../../src/buckets/entries.js';
import { filterOf, hashOf, mayHave } from '../../../src/buckets/index/filter.js';
import { IndexMemory } from '../../../src/buckets/index/memory.js';
import { encodePage, Page } from '../../../src/buckets/index/page.js';

const bytes = fc.string({ unit: fc.constantFrom('\0', '\x01', '\x02', '/', 'a', '\xff'), maxLength: 6 });

test('a page gives back its entries, and finds the first at or after any key', () => {
  fc.assert(
    fc.property(fc.uniqueArray(fc.tuple(bytes, bytes), { selector: ([key]) => key }), bytes, (unsorted, wanted) => {
      const pairs = unsorted.toSorted(([left], [right]) => (left < right ? -1 : 1));
      const page = new Page(encodePage(pairs));
      expect(pairs.map((_, at) => [page.key(at), page.value(at)])).toEqual(pairs);
      expect(page.find(wanted)).toBe(pairs.filter(([key]) => key < wanted).length);
    }),
  );
});

test('a page of a later format is refused', () => {
  expect(() => new Page(encodePage([]).fill(2, 0, 1))).toThrow('upgrade pilebridge');
});

test('entries sort by key, and then newest first', () => {
  const serial = fc.integer({ min: 0, max: 2 ** 31 - 2 });
  fc.assert(
    fc.property(bytes, bytes, serial, (key, other, older) => {
      const names = [currentName(key), olderName(key, older + 1), olderName(key, older)];
      expect([names.toSorted(), names.map(keyIn)]).toEqual([names, [key, key, key]]);
      if (key !== other) for (const name of names) expect(name < currentName(other)).toBe(key < other);
    }),
  );
});

test('a filter passes all its keys and few others, and its bits are part of the format', () => {
  const keys = (name: string) => Array.from({ length: 5000 }, (_, at) => `ologs/${name}/${at}\0`);
  const filter = filterOf(keys('own'));
  const passed = (name: string) => keys(name).filter((key) => mayHave(filter, hashOf(key))).length;
  expect([passed('own'), passed('other') < 50]).toEqual([5000, true]);
  expect(Buffer.from(filterOf(['a', 'b', 'c']), 'latin1').toString('hex')).toMatchInlineSnapshot(`"90954870e1"`);
});

test('the cache keeps to its size, and drops what was used least recently', () => {
  const [memory, forgotten] = [new IndexMemory(3500), []];
  const [a, b, c, d] = [...'abcd'].map((name) => ({
    page: { bytes: Buffer.alloc(700) },
    forget: () => forgotten.push(name),
  }));
  for (const cached of [a, b, c]) memory.add(cached);
  memory.touch(a);
  memory.add(d);
  expect(forgotten).toEqual(['b']);
});
