import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Slabs } from '../../../src/frontends/nbd/slabs.js';

const NOISE = randomBytes(3 * 2 ** 20);

test('a slab is used again, but never while some of it is unparsed or lent', () => {
  const step = fc.tuple(
    fc.constantFrom('read', 'read', 'lend', 'lend', 'skip', 'give back', 'give back'),
    fc.nat(2 ** 21),
  );
  let reused = 0;
  fc.assert(
    fc.property(fc.array(step, { minLength: 60, maxLength: 150 }), (steps) => {
      const [slabs, unparsed, lent, seen] = [new Slabs(), [], [], new Set()];
      for (const [index, [action, number]] of steps.entries()) {
        if (action === 'read') {
          const room = slabs.room();
          reused += Number(room.byteOffset === 0 && seen.has(room.buffer));
          seen.add(room.buffer);
          const content = NOISE.subarray(index, index + 1 + (number % room.length));
          content.copy(room);
          unparsed.push([slabs.filled(content.length), content]);
        }
        const parsed = (action === 'lend' || action === 'skip') && unparsed.shift();
        if (parsed && action === 'lend') Slabs.lend([lent[lent.push(parsed) - 1][0]]);
        if (action === 'give back' && lent.length > 0) Slabs.giveBack([lent.splice(number % lent.length, 1)[0][0]]);
        for (const [bytes, content] of [...unparsed, ...lent])
          if (!bytes.subarray(0, 64).equals(content.subarray(0, 64))) return false;
      }
      return true;
    }),
    { numRuns: 25, seed: 1 },
  );
  expect(reused).toBeGreaterThan(10);
});
