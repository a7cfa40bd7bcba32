import { execFile, spawnSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CLI_PATH } from '../../dist/dev/members.js';
import { scratch } from './real-cluster.js';

/** For `test.skipIf`. Under PILEBRIDGE_TEST_ALL nothing is skipped. */
export const lacks = (program: string) =>
  !process.env.PILEBRIDGE_TEST_ALL && spawnSync('which', [program]).status !== 0;

/** An environment with `pilebridge` on its PATH. */
export function withCli(env = {}) {
  const bin = scratch();
  symlinkSync(CLI_PATH, join(bin, 'pilebridge'));
  return { ...process.env, PATH: `${bin}:${dirname(process.execPath)}:${process.env.PATH}`, ...env };
}

export function exec(
  program: string,
  args: string[],
  env = process.env,
  input = '',
): Promise<{ code: number; output: string }> {
  return new Promise((resolve) => {
    const child = execFile(program, args, { env }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, output: stdout + stderr }),
    );
    child.stdin.on('error', () => {}).end(input);
  });
}
