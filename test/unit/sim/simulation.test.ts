import { expect, test } from 'vitest';
import { exec } from '../../support/programs.js';

const sim = (name: string) => new URL(`../../sim/${name}`, import.meta.url).pathname;
/** Each of these once found a fault, in the product or in a check. */
const ONCE_FAILED = [159, 168, 227, 235, 372, 467, 898, 1233, 1246, 1320, 1660, 3259, 3383, 3674, 3720];

test('a sample of seeds keeps every promise, and so does each seed that ever failed', async () => {
  const { code, output } = await exec(process.execPath, [
    sim('run.js'),
    '--jobs',
    '1',
    '--seeds',
    '12',
    '--also',
    ONCE_FAILED.join(),
  ]);
  expect([code, output]).toEqual([0, expect.stringContaining(`0 of ${12 + ONCE_FAILED.length} seeds failed`)]);
});

test('a seed replays exactly', async () => {
  const [first, second] = [
    await exec(process.execPath, [sim('run.js'), '--seed', '4']),
    await exec(process.execPath, [sim('run.js'), '--seed', '4']),
  ];
  expect([first.output.includes('nemesis'), first.output === second.output]).toEqual([true, true]);
});

test('no interleaving of a planned change with failovers that are cut off breaks the commit protocol', async () => {
  const { code, output } = await exec(process.execPath, [
    sim('interleavings.js'),
    '--only',
    String.raw`^2 piles.*\[\]: takedown.*off\)$`,
  ]);
  expect([code, output]).toEqual([0, expect.stringContaining('of 6 casts')]);
});
