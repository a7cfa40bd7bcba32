import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { CLI_PATH } from '../../dist/dev/members.js';
import type { RealCluster } from './real-cluster.js';

/** A program that runs until it is stopped, or the test ends. */
export function background(program: string, args: string[], env = process.env) {
  const child = spawn(program, args, { env });
  const running = {
    child,
    stdout: '',
    stderr: '',
    exited: once(child, 'exit').then(([code, signal]) => code ?? signal),
  };
  for (const name of ['stdout', 'stderr'] as const) child[name].on('data', (text) => (running[name] += text));
  child.stdin.on('error', () => {});
  onTestFinished(() => void child.kill('SIGKILL'));
  return running;
}

export const backgroundCli = (config: string, line: string, env = {}) =>
  background(process.execPath, [CLI_PATH, ...line.split(' '), '--config', config], { ...process.env, ...env });

/** `volume attach`, once it has printed its URI. */
export async function attach(cluster: RealCluster, line: string, env = {}) {
  const running = backgroundCli(cluster.config, `volume attach ${line}`, env);
  await expect.poll(() => running.stdout !== '' || running.child.exitCode !== null, { interval: 20 }).toBe(true);
  expect(running.stdout, running.stderr).toMatch(/^nbd.*\n$/);
  const nodes = () => [...running.stderr.matchAll(/"node":"(\w+)","msg":"connected"/g)].map(([, node]) => node);
  return Object.assign(running, { uri: running.stdout.trim(), nodes });
}
