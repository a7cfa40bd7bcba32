import { expect, test } from 'vitest';
import { describePiles, jobTitle } from '../../../src/operator/health/words.js';

test('a submode stands at the pile that rejoins, wherever that is listed', () => {
  const piles = [
    { name: 'a', state: 'NOT_SYNCHRONIZED', submode: 'WRITE_KEEP' },
    { name: 'b', state: 'PRIMARY', submode: null },
  ];
  expect(describePiles({ piles })).toBe('a: NOT_SYNCHRONIZED (WRITE_KEEP), b: PRIMARY');
});

test('the progress of a rejoin says in words what its stage does', () => {
  const subject = 'WRITE_KEEP_BARRIER_DONOTKEEP_DATA';
  expect(jobTitle({ kind: 'rejoin', pile: 'b', subject })).toBe(`Rejoin of b, stage 3 of 3: copying data (${subject})`);
});
