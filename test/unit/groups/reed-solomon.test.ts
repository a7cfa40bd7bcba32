import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { plainSplit } from '../../../bench/plain-reed-solomon.js';
import { joinParts, splitBlob } from '../../../src/groups/parts.js';
import { SCHEMES } from '../../../src/piles/redundancy.js';

const scheme = SCHEMES['block-4-2'];

test.each([1, 2, 3, 4, 5, 63, 64, 65, 65_535, 65_536, 65_541, 1_000_003])(
  'a blob of %i bytes splits as the reference does, and survives every loss of two parts',
  (sizeBytes) => {
    const blob = randomBytes(sizeBytes);
    const parts = plainSplit(blob);
    expect(Buffer.concat(splitBlob(scheme, blob)).equals(Buffer.concat(parts))).toBe(true);
    for (let lost = 0; lost < 64; lost++) {
      const left = parts.map((part, slot) => ((lost >> slot) & 1 ? undefined : part));
      expect(joinParts(scheme, left, sizeBytes)?.equals(blob) ?? null, `lost ${lost}`).toBe(
        left.filter(Boolean).length >= 4 ? true : null,
      );
    }
  },
);

test('the parity is that of the disk format', () => {
  expect(Buffer.concat(splitBlob(scheme, Buffer.from('01c3807f', 'hex'))).toString('hex')).toBe('01c3807f3d7f');
});
