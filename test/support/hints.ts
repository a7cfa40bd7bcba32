import { expect } from 'vitest';
import { runHere } from './real-cluster.js';

/** The commands that a hint suggests, as their words. */
export const commandsIn = (hint: string) =>
  [...hint.matchAll(/(?:^|"|: )pilebridge ([^"]+)/g)].map(([, line]) => line.split(' '));

/** Runs the first command that a hint suggests, with nothing but the answer to its question, and returns its JSON. */
export async function follow(hint: string) {
  const [words] = commandsIn(hint);
  expect(words, hint).toContain('--config');
  const asks = !/^(status|history|doctor|wait)$/.test(words[0]);
  const { code, stdout, stderr } = await runHere([...words, '--json', ...(asks ? ['--yes'] : [])]);
  expect(code, `${hint}\n${stdout}${stderr}`).toBe(0);
  return JSON.parse(stdout);
}
