import { expect, test } from 'vitest';
import { exec } from '../../support/programs.js';

const sim = (name: string) => new URL(`../../sim/${name}`, import.meta.url).pathname;

test.each([
  [[], '3'],
  [['--holders'], '3'],
  [['--pairs'], '2'],
  [['--sites'], '1'],
  [['--snapshots'], '1'],
  [['--versions'], '2'],
])('a sample of seeds keeps every promise %j', async (mode, count) => {
  const { code, output } = await exec(process.execPath, [sim('run.js'), '--jobs', '1', '--seeds', count, ...mode]);
  expect([code, output]).toEqual([0, expect.stringContaining(`0 of ${count} seeds failed`)]);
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
