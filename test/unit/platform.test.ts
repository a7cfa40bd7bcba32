import { expect, test } from 'vitest';
import { run } from '../support/real-cluster.js';

/** Runs the command in a process that has first been made to look like another platform. */
const runAs = (disguise: string, ...args: string[]) =>
  run(args, { NODE_OPTIONS: `--import data:text/javascript,${encodeURIComponent(disguise)}` });
const having = (object: string, key: string, value: string) =>
  `Object.defineProperty(${object}, "${key}", { value: "${value}" })`;

test('an unsupported platform gets one line', async () => {
  const musl = `import fs from "fs"; const read = fs.readFileSync;
    fs.readFileSync = (path, ...rest) => path === "/proc/self/maps" ? "7f-80 r-xp 0 0:1 2 /lib/ld-musl-x86_64.so.1" : read(path, ...rest)`;
  for (const [disguise, words] of [
    [musl, 'musl, as in Alpine'],
    [having('process', 'platform', 'win32'), 'Windows'],
    [having('process', 'arch', 'ia32'), 'ia32 processors'],
    [having('process.versions', 'node', '18.19.0'), 'Node 18.19.0'],
    [having('process.versions', 'node', '22.11.0'), 'Node 22.11.0'],
  ])
    expect(await runAs(disguise, 'status')).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(`^Error: pilebridge does not run on ${words}\\. Use .*\\.\\n$`),
    });
  expect(JSON.parse((await runAs(musl, 'status', '--json')).stdout).error.code).toBe('FAULT');
});
