import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { CLI_PATH } from '../../dist/dev/members.js';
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

test('a node that alone cannot reach its etcd follows a switchover', async () => {
  const cluster = await startCluster({ nodes: 2 });
  await cluster.kill({ node: 'b2' });
  const file = join(cluster.dir, 'no-etcd.yaml');
  // Its own admin port is one that the test owns and that is no etcd.
  const routes = { [cluster.piles[1].etcd[0].endpoint]: cluster.node('b2').admin.replace('http://', '') };
  writeFileSync(file, stringify({ ...parse(readFileSync(cluster.config, 'utf8')), routes }));
  const node = spawn(process.execPath, [CLI_PATH, 'node', 'run', '--name', 'b2', '--config', file], {
    stdio: 'ignore',
  });
  onTestFinished(async () => void (node.kill('SIGKILL') && (await once(node, 'exit'))));
  await expect
    .poll(async () => (await cluster.operator.status()).status.problems)
    .toEqual([expect.stringMatching(/^Node b2 cannot reach the etcd of its pile: etcd at 127\.0\.0\.1:\d+: \w/)]);
  await cluster.operator.change({ kind: 'switchover', newPrimary: 'b' });
  for (let key = 0; key < 10; key++)
    expect((await cluster.s3('b2', 'PUT', `/test/${key}`, Buffer.from('v'))).status).toBe(200);
});
