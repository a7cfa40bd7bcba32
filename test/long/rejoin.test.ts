import { expect, test } from 'vitest';
import { SUBMODES } from '../../dist/piles/states.js';
import { dying, run, startCluster, Workload } from '../support/real-cluster.js';

test('a rejoin whose nodes die between all stages keeps their order, and is never promotable early', async () => {
  const cluster = await startCluster();
  const load = new Workload(cluster);
  await load.start('a1');
  await cluster.operator.change({ kind: 'failover', piles: ['b'] });
  await load.progress(300);
  await load.stop();
  const pileB = async () => (await cluster.operator.status()).status.piles[1];
  const restartSource = async () => {
    await cluster.kill({ node: 'a1' });
    await run(['dev', 'start', '--node', 'a1', '--dir', cluster.dir], {
      ...dying(1, cluster.dir),
      ONLY_REASON: 'finished the stage',
    });
  };

  await restartSource();
  await expect.poll(async () => (await cluster.admin('a1', '/serving')).status).toBe(200);
  await cluster.operator.change({ kind: 'rejoin', pile: 'b' }, { wait: false });
  for (const submode of SUBMODES.slice(1)) {
    await expect.poll(async () => (await cluster.report('b1')).config.groups[0].sides[1].submode).toBe(submode);
    await cluster.kill({ node: 'b1' });
    await cluster.start({ node: 'b1' });
    expect(await pileB()).toMatchObject({ state: 'NOT_SYNCHRONIZED', submode });
    await expect(cluster.operator.change({ kind: 'failover', piles: ['a'] })).rejects.toMatchObject({ exitCode: 3 });
    await restartSource();
  }
  await expect.poll(async () => (await cluster.report('b1')).config.piles[1].state).toBe('SYNCHRONIZED');
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  await load.verify('b1');
});

test('a rejoiner that falls sick is disconnected, and takes no request down', async () => {
  const cluster = await startCluster();
  await cluster.cli('failover --pile b --yes');
  await cluster.s3('a1', 'PUT', '/test/bulk', Buffer.alloc(10_000_000));
  // The rejoin must still be under way when its pile falls sick.
  await cluster.cli('repair throttle --rate 1MiB');
  const load = new Workload(cluster);
  await load.start('a1');
  await cluster.operator.change({ kind: 'rejoin', pile: 'b' }, { wait: false });
  await cluster.signal({ node: 'b1' }, 'SIGSTOP');
  await expect.poll(cluster.states).toBe('PRIMARY DISCONNECTED');
  expect((await cluster.cli('history')).entries.at(-1).reason).toContain('failed while NOT_SYNCHRONIZED');
  await cluster.signal({ node: 'b1' }, 'SIGCONT');
  await cluster.cli('repair throttle --rate off');
  await cluster.cli('rejoin --pile b --yes');
  await load.stop();
  expect(load.failures).toEqual([]);
  await cluster.cli('failover --pile a --yes');
  await load.verify('b1');
});
