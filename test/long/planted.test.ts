import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  EXPLORER_PLANTS,
  HOLDER_PLANTS,
  MISHAP_PLANTS,
  PAIR_PLANTS,
  SIM_PLANTS,
  SITE_PLANTS,
  SNAPSHOT_PLANTS,
  UNIT_PLANTS,
  VERSION_PLANTS,
} from '../sim/plant.js';
import { exec } from '../support/programs.js';

const SIM = join(import.meta.dirname, '..', 'sim');
const MODES = {
  '--mishaps': MISHAP_PLANTS,
  '--holders': HOLDER_PLANTS,
  '--sites': SITE_PLANTS,
  '--pairs': PAIR_PLANTS,
  '--snapshots': SNAPSHOT_PLANTS,
  '--versions': VERSION_PLANTS,
};

test.each(Object.keys(SIM_PLANTS))('without %s, a check fails', async (PLANT) => {
  const flags = Object.keys(MODES).filter((flag) => PLANT in MODES[flag]);
  const [program, ...args] =
    PLANT in EXPLORER_PLANTS
      ? ['interleavings.js', '--only', EXPLORER_PLANTS[PLANT][0]]
      : ['run.js', '--seeds', '2000', '--first-failure', ...flags];
  const { code, output } = await exec(
    process.execPath,
    ['--import', join(SIM, 'plant.js'), join(SIM, program), ...args],
    { ...process.env, PLANT },
  );
  const [finding] = /^(Seed \d+: |A promise is broken).*/m.exec(output) ?? [];
  console.log(`Without ${PLANT}: ${finding?.slice(0, 200)}`);
  expect([code, finding], output).toEqual([1, expect.any(String)]);
  const [, seed] = /^Seed (\d+)/.exec(finding) ?? [];
  if (seed)
    expect(
      (await exec(process.execPath, [join(SIM, program), '--seeds', '0', '--also', seed, ...flags])).code,
      'with the safeguard',
    ).toBe(0);
});

test.each(Object.keys(UNIT_PLANTS))('without %s, a unit test fails', async (UNIT_PLANT) => {
  const args = [
    'run',
    '--config',
    'test/support/planted.config.ts',
    '--bail',
    '1',
    '--testTimeout',
    '20000',
    '--expect.poll.timeout',
    '3000',
  ];
  const { code, output } = await exec(
    'node_modules/.bin/vitest',
    [...args, `test/unit/${UNIT_PLANTS[UNIT_PLANT][0]}.test.ts`],
    {
      ...process.env,
      NO_COLOR: '1',
      UNIT_PLANT,
    },
  );
  expect([code, output]).toEqual([1, expect.stringMatching(/Tests +1 failed/)]);
});
