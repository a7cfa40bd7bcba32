import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { findEtcd } from '../../dist/dev/etcd-binary.js';
import { membersOf, statePath } from '../../dist/dev/members.js';
import { signalIfAlive, startDetached } from '../../dist/dev/processes.js';
import { openStore } from '../../dist/distconf/open.js';
import { systemClock } from '../../dist/runtime/clock.js';
import { follow } from '../support/hints.js';
import { startCluster } from '../support/real-cluster.js';
import { dropPile, keepFile, pileIn, rewrite } from '../support/sites.js';

test('a witness that is full or dead is named with its own cause, and a pile that starts alone may be stale', async () => {
  const cluster = await startCluster({ witness: true });
  const { spec } = cluster.operator;
  await cluster.kill({ witness: true });
  const { layout } = JSON.parse(readFileSync(statePath(cluster.dir), 'utf8'));
  const { args } = membersOf(cluster.dir, layout).find(({ name }) => name === 'witness');
  const small = await startDetached(
    [await findEtcd(console.error), ...args, `--quota-backend-bytes=${2 ** 21}`],
    join(cluster.dir, 'small.log'),
  );
  onTestFinished(() => signalIfAlive(small, 'SIGKILL'));
  await expect.poll(cluster.health).toBe('ok');
  const witness = openStore(spec, spec.witness.etcd, systemClock);
  const fill = (key: string) =>
    witness.transact({ guard: { key, revision: 0n }, puts: [[key, randomBytes(200_000).toString('hex')]] }, 2000);
  await expect.poll(() => fill(`~${Math.random()}`).then(String, String)).toContain('space exceeded');
  witness.close();

  await expect
    .poll(() => cluster.cli('status'))
    .toMatchObject({
      health: 'degraded',
      witness: { writeFault: expect.stringContaining('space exceeded') },
      problems: [expect.stringMatching(/cannot write to the witness: .*space exceeded/)],
    });
  const { checks } = await cluster.cli('doctor', 1);
  expect(checks).toContainEqual(expect.objectContaining({ subject: 'losing pile a', result: 'fault' }));
  const { message } = (await cluster.cli('failover --pile a --yes', 4)).error;
  expect([message.includes('space exceeded'), message.includes('does not answer')], message).toEqual([true, false]);

  await cluster.kill({ pile: 'b' });
  await cluster.cli('failover --pile b --without-witness --yes');
  await cluster.kill({ pile: 'a' });
  signalIfAlive(small, 'SIGKILL');
  await cluster.start({ pile: 'b' });
  const { problems, next } = await cluster.cli('status');
  expect(problems[1]).toMatch(/^Pile b may be stale.*start the etcd of pile a or the witness/);
  expect(next).toMatch(/^Pile b may be stale.*--without-witness/);
  await cluster.start({ etcd: 'a' });
  expect((await cluster.cli('status')).piles).toMatchObject([{ state: 'PRIMARY' }, { state: 'DISCONNECTED' }]);
});

test('each hint is a command that then works, on the cluster file of its caller', async () => {
  const cluster = await startCluster({ piles: 3 });
  const file = `--config ${cluster.config}`;
  const hintOf = async (line: string, code: number) => (await cluster.cli(`${line} --yes ${file}`, code)).error.hint;
  const next = async () => (await cluster.cli(`status ${file}`)).next;

  await cluster.kill({ pile: 'b' });
  await cluster.kill({ pile: 'c' });
  await follow(await hintOf('failover --pile b', 4));
  expect(await cluster.states()).toBe('PRIMARY DISCONNECTED DISCONNECTED');

  await cluster.start({ pile: 'b' });
  for (const line of ['failover --pile a --new-primary b --force', 'recover --pile b --force']) {
    const { warnings } = await cluster.cli(`${line} --dry-run`);
    expect(warnings[0], line).toMatch(/^Pile a is alive, and still serves/);
  }
  await follow(await hintOf('switchover --new-primary b', 3));
  await cluster.start({ pile: 'c' });
  await follow(await next());
  expect(await cluster.states()).toBe('PRIMARY SYNCHRONIZED SYNCHRONIZED');

  const before = keepFile(cluster);
  dropPile(cluster, 'a');
  await follow(await hintOf('config apply', 3));
  rewrite(cluster, (edited) => (pileIn(edited, 'c').nodes[0].name = 'c7'));
  expect(await hintOf('config apply', 3)).toContain('fail its pile over');

  // What is dropped may be the last copy.
  await cluster.kill({ pile: 'c' });
  await follow(await next());
  await cluster.kill({ node: 'b1' });
  expect((await cluster.cli('config apply --yes', 3)).error.message).toContain('last good copy');
  expect((await cluster.cli('config apply --force --dry-run')).warnings[0]).toContain('is lost');
  await cluster.start({ node: 'b1' });
  await follow((await cluster.cli(`node drain --name c1 --yes ${file}`, 3, before)).error.hint);
  expect((await cluster.cli('status')).piles).toMatchObject([{ name: 'b' }, { nodes: [{ name: 'c7' }] }]);

  await cluster.cli('dev add-pile');
  await follow(await hintOf('rejoin --pile d', 3));
  await cluster.cli('rejoin --pile d --yes');
  expect(await cluster.states()).toBe('PRIMARY DISCONNECTED SYNCHRONIZED');
});
