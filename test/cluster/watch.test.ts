import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { CLI_PATH } from '../../dist/dev/members.js';
import { exec, lacks, withCli } from '../support/programs.js';
import { startCluster } from '../support/real-cluster.js';

test.skipIf(lacks('tmux'))(
  'watch takes an operator through a failover and a rejoin, and restores the terminal',
  async () => {
    const cluster = await startCluster();
    const env = withCli({ PILEBRIDGE_CONFIG: cluster.config, NO_COLOR: '1', CI: 'true', TMUX: '' });
    const tmux = async (...args: string[]) =>
      (await exec('tmux', ['-u', '-f', '/dev/null', '-S', join(cluster.dir, 'tmux'), ...args], env)).output;
    const sees = (text: string) => expect.poll(() => tmux('capture-pane', '-p')).toContain(text);
    const press = async (key: string, text: string) => {
      await tmux('send-keys', key);
      await sees(text);
    };
    await tmux(
      'new-session',
      '-d',
      '-x',
      '80',
      '-y',
      '24',
      'echo before; pilebridge watch; echo "exit $?"; stty -a; sleep 600',
    );
    onTestFinished(async () => void (await tmux('kill-server')));
    await sees('SYNCHRONIZED');
    expect(await tmux('capture-pane', '-p', '-e')).not.toContain('\x1b');

    await cluster.kill({ pile: 'a' });
    await sees('Next: pilebridge failover --pile a --new-primary b');
    await press('f', '> 1  a  PRIMARY, FAILED');
    await press('Enter', 'could not be consulted');
    await press('y', 'Done: pilebridge failover --pile a');
    await tmux('resize-window', '-x', '160', '-y', '50');
    await sees('a: DISCONNECTED, b: PRIMARY    ');
    await cluster.start({ pile: 'a' });
    await press('r', 'Rejoin which pile?');
    await press('1', 'Go ahead?');
    await press('y', 'Done: pilebridge rejoin --pile a');
    expect(await cluster.states()).toBe('SYNCHRONIZED PRIMARY');

    await tmux('resize-window', '-x', '80', '-y', '24');
    for (const pile of ['a', 'b']) await cluster.kill({ pile });
    await sees('STALE, the last state seen is shown');
    await press('q', ' icanon');
    expect(await tmux('capture-pane', '-p', '-S', '-')).toMatch(/^before\nexit 0\n/);
    expect(await tmux('display', '-p', '#{alternate_on} #{cursor_flag} #{wrap_flag}')).toBe('0 1 1\n');
  },
);

test('without a terminal watch prints a line for each change, and outlives a pile', async () => {
  const cluster = await startCluster();
  const [plain, json] = [[], ['--json']].map((flags) => {
    const child = spawn(process.execPath, [CLI_PATH, 'watch', '--config', cluster.config, ...flags]);
    onTestFinished(() => void child.kill('SIGKILL'));
    const lines = [];
    createInterface(child.stdout).on('line', (line) => lines.push(line));
    return { child, lines };
  });
  await expect.poll(() => plain.lines.length * json.lines.length).toBeGreaterThan(0);
  await cluster.signal({ pile: 'a' }, 'SIGSTOP');
  await expect.poll(() => json.lines.map((line) => JSON.parse(line).health)).toContain('unavailable');
  await cluster.operator.change({ kind: 'failover', piles: ['a'] });
  await expect.poll(() => plain.lines.at(-1)).toContain('degraded, generation 3, a: DISCONNECTED, b: PRIMARY.');
  expect(plain.lines[0]).toMatch(/^\S+Z ok, generation 2, a: PRIMARY, b: SYNCHRONIZED\.$/);
  plain.child.kill('SIGINT');
  expect(await once(plain.child, 'exit')).toEqual([0, null]);
});
