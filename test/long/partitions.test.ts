import { expect, test } from 'vitest';
import { startCluster, Workload } from '../support/real-cluster.js';

test('in twenty partitions in a row the primary wins each time, and nothing is lost', async () => {
  const cluster = await startCluster({ witness: true, autoFailover: true, faults: true });
  const load = new Workload(cluster);
  for (let round = 0; round < 20; round++) {
    const [primary, other] = round % 4 < 2 ? ['a', 'b'] : ['b', 'a'];
    await cluster.operator.change({ kind: 'switchover', newPrimary: primary });
    await load.start('a1', 'b1');
    await cluster.isolate(round % 2 ? 'a' : 'b');
    await expect.poll(cluster.states).toContain('DISCONNECTED');
    await load.progress();
    await cluster.isolate(null);
    expect((await cluster.operator.list()).piles).toContainEqual({ name: primary, state: 'PRIMARY' });
    await cluster.operator.change({ kind: 'rejoin', pile: other });
    await load.stop();
    await load.verify(`${other}1`);
    await expect.poll(cluster.health).toBe('ok');
  }
});
