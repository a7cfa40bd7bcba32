import { expect, test } from 'vitest';
import { parseTime } from '../../../src/operator/changes/schedule.js';

test.each([
  ['2030-01-31T02:00Z', '2030-01-31T02:00:00.000Z'],
  ['2030-01-31 03:00:05+01:00', '2030-01-31T02:00:05.000Z'],
  ['2030-01-31T07:30+0530', '2030-01-31T02:00:00.000Z'],
  [' 2030-01-30t21:00:00.5-05 ', '2030-01-31T02:00:00.500Z'],
  ['30min', '1970-01-01T00:30:00.000Z'],
])('the time %j is %s', (text, time) => {
  expect(parseTime(text, 0).toISOString()).toBe(time);
});

test.each(['2030-01-31T02:00', '2030-02-30T02:00Z', '2030-01-31', '2030-01-31T25:00Z', '30', '-5min', 'tomorrow', ''])(
  '%j is no time',
  (text) => expect(() => parseTime(text, 0)).toThrow('is not a time'),
);
