import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster, Workload } from '../support/real-cluster.js';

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
