import { join } from 'node:path';
import { Config } from '@oclif/core';
import { expect, test } from 'vitest';
import { checkCommandLine } from '../../../src/cli/suggestions.js';

const config = await Config.load(join(import.meta.dirname, '..', '..', '..'));
const check = (line: string) => () => checkCommandLine(config, line.split(' '));

test.each([
  ['failovr --pile a', 'failover --pile a'],
  ['failover --pile a --primary b', 'failover --pile a --new-primary b'],
  ['failover a', 'failover --pile a'],
  ['failovr a --primary=b -y', 'failover --pile a --new-primary=b -y'],
  ['switchover --yes b', 'switchover --yes --new-primary b'],
  ['volume lst', 'volume list'],
  ['drain a1', 'node drain --name a1'],
  ['help rejoin', 'rejoin --help'],
  ['rejoin $(b)', "rejoin --pile '$(b)'"],
])('"%s" gets the suggestion "%s"', (typed, meant) => {
  const hint = `Did you mean "pilebridge ${meant}"?`;
  expect(check(typed)).toThrow(expect.objectContaining({ code: 'USAGE', hint }));
});

test.each([
  'failover --pile a b --assume-yes',
  'failover --pile a --reason --anything',
  'volume create disk --size 1GiB',
  'volume:list',
  'put -- --file bucket/key',
  'volume --help',
  'failover a --help',
])('"%s" is left to the parser', (line) => expect(check(line)).not.toThrow());
