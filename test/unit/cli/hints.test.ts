import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Config } from '@oclif/core';
import { expect, test } from 'vitest';
import { advising, configFlagIn, withConfig } from '../../../src/cli/hints.js';
import { checkCommandLine } from '../../../src/cli/suggestions.js';
import { plan } from '../../../src/piles/planner.js';
import { commandsIn } from '../../support/hints.js';

const root = join(import.meta.dirname, '..', '..', '..');
const config = await Config.load(root);

test.each([
  [
    'Run "pilebridge status", or "pilebridge dev up".',
    'Run "pilebridge status --config \'my file\'", or "pilebridge dev up".',
  ],
  ['pilebridge rejoin --pile a', "pilebridge rejoin --pile a --config 'my file'"],
  ['Once it runs: pilebridge rejoin --pile a', "Once it runs: pilebridge rejoin --pile a --config 'my file'"],
  ['"pilebridge watch --config other"', '"pilebridge watch --config other"'],
  [
    'Did you mean "pilebridge certs init --renew"?',
    'Did you mean "pilebridge certs init --renew --config \'my file\'"?',
  ],
])('%s gets the cluster file of its caller', (hint, expected) => expect(withConfig(hint, 'my file')).toBe(expected));

test('only advice gets the cluster file, and only from a flag', () => {
  const text = '"pilebridge status"';
  expect(advising({ name: text, checks: [{ hint: text }], problems: [text] }, 'f')).toEqual({
    name: text,
    checks: [{ hint: '"pilebridge status --config f"' }],
    problems: ['"pilebridge status --config f"'],
  });
  const lines = ['status', 'status --config f', 'status --config=f -y', 'rm -- --config f'];
  expect(lines.map((line) => configFlagIn(line.split(' ')))).toEqual([undefined, 'f', 'f', undefined]);
});

test('every command that a message in the source suggests exists, with its flags, and takes --config', () => {
  const sources = readdirSync(join(root, 'src'), { recursive: true, encoding: 'utf8' }).filter((name) =>
    /\.tsx?$/.test(name),
  );
  const lines = sources.flatMap((name) =>
    [...readFileSync(join(root, 'src', name), 'utf8').matchAll(/"pilebridge ([a-z][^"\n]*)"/g)].map(([, line]) =>
      line.replace(/(?<= )\$\{[^}]*\}/g, 'x').replace(/\$\{.*/, ''),
    ),
  );
  expect(lines.length).toBeGreaterThan(80);
  for (const line of new Set(lines)) {
    const [words] = commandsIn(withConfig(`"pilebridge ${line}"`, 'file'));
    const known = config.commandIDs.some((id) => `${line} `.startsWith(`${id.replaceAll(':', ' ')} `));
    if (line.includes(' x') && !known) continue;
    expect(() => checkCommandLine(config, words), line).not.toThrow();
    expect(known, line).toBe(true);
  }
});

test('whatever has failed among three piles, a failover that the planner suggests goes through', () => {
  const names = ['a', 'b', 'c'];
  const subsets = Array.from({ length: 8 }, (_, bits) => names.filter((_, at) => (bits >> at) & 1));
  const operations = [
    ...subsets
      .slice(1)
      .flatMap((piles) => [undefined, ...names].map((newPrimary) => ({ kind: 'failover', piles, newPrimary }))),
    ...names.flatMap((name) => [
      { kind: 'switchover', newPrimary: name },
      { kind: 'takedown', pile: name },
      { kind: 'rejoin', pile: name },
    ]),
  ];
  let suggested = 0;
  for (const states of [
    'PRIMARY SYNCHRONIZED SYNCHRONIZED',
    'PRIMARY SYNCHRONIZED DISCONNECTED',
    'DEMOTED PROMOTED SYNCHRONIZED',
  ]) {
    for (const [down, silent] of subsets.flatMap((one) => subsets.map((other) => [one, other]))) {
      const situation = {
        piles: states.split(' ').map((state, at) => ({ name: names[at], state })),
        intent: null,
        doubts: [],
        silentQuorums: new Map(silent.map((name) => [name, 'does not answer'])),
        problems: new Map(down.map((name) => [name, { kind: 'down', detail: 'it is down' }])),
        incomplete: new Map(),
        witness: 'none',
      };
      for (const operation of operations) {
        let hint = '';
        try {
          plan(situation, operation);
        } catch (error) {
          ({ hint } = error);
        }
        for (const words of commandsIn(hint).filter(([command]) => command === 'failover')) {
          const after = (flag: string) => words.filter((_, at) => words[at - 1] === flag);
          const { piles } = plan(situation, {
            kind: 'failover',
            piles: after('--pile'),
            newPrimary: after('--new-primary')[0],
          });
          expect(
            piles.filter(({ name }) => [...down, ...silent].includes(name)).map(({ state }) => state),
          ).not.toContain('SYNCHRONIZED');
          suggested += 1;
        }
      }
    }
  }
  expect(suggested).toBeGreaterThan(100);
});
