import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { backgroundCli } from '../support/background.js';
import { scratch, sharedCluster, startCluster } from '../support/real-cluster.js';

const withWitness = sharedCluster({ witness: true, faults: true });

/** A program that notes each call in a file. A shell would trip over its name. */
function recorder(more = '') {
  const dir = scratch();
  const program = join(dir, 'hook;$x');
  writeFileSync(program, `#!/bin/sh\ncd ${dir}\necho "$# $1" >> calls\n${more}\n`, { mode: 0o755 });
  const calls = () => (existsSync(`${dir}/calls`) ? readFileSync(`${dir}/calls`, 'utf8').match(/(?<=^1 )\w+/gm) : []);
  return { dir, program, calls };
}

test('a hook follows its pile, and does not stay primary where it is cut off', async () => {
  const cluster = await withWitness();
  const [a, b] = cluster.piles.map(({ name, config }) => {
    const { program, calls } = recorder();
    return { calls, hook: backgroundCli(config, `hook --pile ${name} --exec ${program} --json`) };
  });
  const roles = (...expected: string[]) => expect.poll(() => [a.calls().at(-1), b.calls().at(-1)]).toEqual(expected);
  await roles('primary', 'standby');
  await cluster.isolate('a', true);
  await cluster.cli('failover --pile a --yes', 0, cluster.piles[1].config);
  await roles('unknown', 'primary');
  await cluster.isolate(null);
  await roles('disconnected', 'primary');
  await cluster.operator.change({ kind: 'rejoin', pile: 'a' });
  await cluster.operator.change({ kind: 'switchover', newPrimary: 'a' });
  await roles('primary', 'standby');
  b.hook.child.kill('SIGTERM');
  expect(await b.hook.exited).toBe(0);
  expect(JSON.parse(b.hook.stdout.split('\n')[0])).toEqual({
    time: expect.any(String),
    pile: 'b',
    role: 'standby',
    failure: null,
  });
});

test('the role holds while nodes serve without etcd, and when the old site returns after a force recovery', async () => {
  const cluster = await startCluster({ set: { detectionTime: '6s' } });
  const { program, calls } = recorder();
  const hook = backgroundCli(cluster.config, `hook --pile b --exec ${program}`);
  await cluster.operator.change({ kind: 'takedown', pile: 'b' });
  await cluster.signal({ pile: 'a' }, 'SIGSTOP');
  await cluster.cli('recover --pile b --force --yes');
  await expect.poll(() => calls().at(-1)).toBe('primary');
  const before = calls();
  await cluster.signal({ etcd: 'a' }, 'SIGCONT');
  await cluster.cli('status', 6);
  await cluster.kill({ etcd: 'b' });
  await sleep(1.2 * cluster.operator.spec.settings.detectionTime);
  expect([calls(), hook.stderr]).toEqual([before, expect.stringContaining('reading etcd b failed')]);
});

test('a call that hangs is ended with what it started, and one that fails is repeated', async () => {
  const cluster = await withWitness();
  const { dir, program, calls } = recorder(
    'if mkdir hung 2>/dev/null; then sleep 600 & echo $! > child; wait; fi\ntest -e mended',
  );
  writeFileSync(`${dir}/plain`, '');
  for (const wrong of [`a --exec ${dir}/absent`, `a --exec ${dir}/plain`, `c --exec ${program}`])
    await cluster.cli(`hook --pile ${wrong}`, 2);
  const failures = [];
  for await (const { failure } of cluster.operator.hook('a', program, { timeoutMs: 1500 })) {
    if (failures.push(failure) === 2) writeFileSync(`${dir}/mended`, '');
    if (failure === null) break;
  }
  expect([failures, calls()]).toEqual([
    ['it did not end within 1.5s', 'it exited with 1', null],
    Array(3).fill('primary'),
  ]);
  const child = `/proc/${readFileSync(`${dir}/child`, 'utf8').trim()}/cmdline`;
  expect(existsSync(child) && readFileSync(child, 'utf8')).toBeFalsy();
});

test('a scheduled switchover is shown, dropped, started after a restart, or missed if the checks fail then', async () => {
  const cluster = await withWitness();
  const scheduled = async () => (await cluster.operator.status()).status.scheduledSwitchover;
  for (const at of ['2020-01-01T00:00Z', '2090-01-01T00:00Z', '02:00', '0'])
    await cluster.cli(`switchover --new-primary b --at ${at} --yes`, 2);
  const at = new Date(Date.now() + 3_600_000).toISOString();
  for (const changed of [true, false])
    expect((await cluster.cli(`switchover --new-primary b --at ${at} --yes`)).changed).toBe(changed);
  expect(await scheduled()).toMatchObject({ newPrimary: 'b', at, missed: null });
  await cluster.cli('switchover --cancel --new-primary a --yes', 3);
  for (const changed of [true, false]) expect((await cluster.cli('switchover --cancel --yes')).changed).toBe(changed);
  expect([await scheduled(), await cluster.states()]).toEqual([null, 'PRIMARY SYNCHRONIZED']);

  await cluster.cli('switchover --new-primary b --at 1s --yes');
  await cluster.kill({ node: 'a1' });
  await cluster.start({ node: 'a1' });
  await expect.poll(cluster.states).toBe('SYNCHRONIZED PRIMARY');
  expect(await scheduled()).toBe(null);

  await cluster.operator.change({ kind: 'takedown', pile: 'a' });
  const { warnings } = await cluster.cli('switchover --new-primary a --at 500ms --yes');
  expect(warnings).toEqual([expect.stringContaining('would be refused now')]);
  await expect.poll(scheduled).toMatchObject({ missed: expect.stringContaining('Pile a is DISCONNECTED') });
  await cluster.operator.change({ kind: 'rejoin', pile: 'a' });
  expect([await cluster.states(), await cluster.health()]).toEqual(['SYNCHRONIZED PRIMARY', 'ok']);
});
