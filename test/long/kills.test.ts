import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { dying, run, startCluster, Workload } from '../support/real-cluster.js';
import { settled } from '../support/settled.js';

test('any node may be killed in the middle of any operation, which then ends unaided', async () => {
  const cluster = await startCluster({ nodes: 2 });
  const load = new Workload(cluster);
  const begin = (operation) => cluster.operator.change(operation, { wait: false });
  await load.start('a1', 'a2', 'b1', 'b2');
  for (const [operation, node, states] of [
    [{ kind: 'switchover', newPrimary: 'b' }, 'b1', 'SYNCHRONIZED PRIMARY'],
    [{ kind: 'switchover', newPrimary: 'a' }, 'b2', 'PRIMARY SYNCHRONIZED'],
    [{ kind: 'takedown', pile: 'a' }, 'b2', 'DISCONNECTED PRIMARY'],
    [{ kind: 'rejoin', pile: 'a' }, 'b1', 'SYNCHRONIZED PRIMARY'],
  ]) {
    await begin(operation);
    await cluster.kill({ node });
    await cluster.start({ node });
    await expect.poll(cluster.states).toBe(states);
    await cluster.operator.change({ kind: 'update', set: [] });
    await load.progress();
  }
  await load.stop();
  await cluster.kill({ pile: 'b' });
  await cluster.cli('failover --pile b --yes');
  await load.verify('a1');
  const logs = readdirSync(join(cluster.dir, 'logs')).map((name) =>
    readFileSync(join(cluster.dir, 'logs', name), 'utf8'),
  );
  expect(logs.join('\n').match(/^\{"level":50.*/gm), 'errors in the logs').toBeNull();
});

test('the controller may be killed after each write of a commit', async () => {
  const cluster = await startCluster();
  const armed = join(cluster.dir, 'armed');
  await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('value'));
  for (const [writes, pile] of [
    [1, 'b'],
    [2, 'a'],
    [3, 'b'],
    [4, 'a'],
  ] as const) {
    const node = `${pile}1`;
    await cluster.kill({ node });
    expect((await run(['dev', 'start', '--node', node, '--dir', cluster.dir], dying(writes, armed))).code).toBe(0);
    await expect.poll(cluster.health).toBe('ok');
    writeFileSync(armed, '');
    await cluster.cli(`switchover --new-primary ${pile} --yes --no-wait`);
    await expect
      .poll(async () => (await cluster.health()) === 'unavailable' || !(await cluster.states()).includes('MOTED'))
      .toBe(true);
    rmSync(armed);
    await cluster.kill({ node });
    await cluster.start({ node });
    expect(await settled(cluster)).toBe(pile === 'a' ? 'PRIMARY SYNCHRONIZED' : 'SYNCHRONIZED PRIMARY');
    expect(String((await cluster.s3(node, 'GET', '/test/key')).body)).toBe('value');
  }
});

test('the CLI may be killed after each write of a commit', async () => {
  const cluster = await startCluster();
  const load = new Workload(cluster);
  await load.start('a1', 'b1');
  // The writes are: prepare at the decider, prepare at the member, commit, catch up.
  for (const [writes, target, states] of [
    [1, 'b', 'PRIMARY SYNCHRONIZED'],
    [2, 'b', 'PRIMARY SYNCHRONIZED'],
    [3, 'b', 'SYNCHRONIZED PRIMARY'],
  ] as const) {
    const { code } = await run(
      ['switchover', '--new-primary', target, '-y', '--config', cluster.config],
      dying(writes, cluster.dir),
    );
    expect(code).toBe('SIGKILL');
    expect(await settled(cluster)).toBe(states);
  }
  // The member's own node may win the race to make the fourth write.
  await run(['switchover', '--new-primary', 'a', '-y', '--config', cluster.config], dying(4, cluster.dir));
  expect(await settled(cluster)).toBe('PRIMARY SYNCHRONIZED');
  await load.stop();
  expect(load.failures).toEqual([]);
  await load.verify('a1');
});
