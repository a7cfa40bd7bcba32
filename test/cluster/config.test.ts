import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';

import { Cluster } from '../../dist/operator/index.js';
import { startCluster, Workload } from '../support/real-cluster.js';
import { readFile, rewrite } from '../support/sites.js';

test('config apply shows and makes its changes under load, and doctor finds what is wrong', async () => {
  const cluster = await startCluster({ witness: true });
  const load = new Workload(cluster);
  await load.start('a1', 'b1');
  const { witness } = readFile(cluster.config);
  rewrite(cluster, (file) => {
    delete file.witness;
    file.pools = [
      { name: 'default', groups: 5 },
      { name: 'logs', groups: 2 },
    ];
  });
  const differences = [
    'Grow pool default from 4 to 5 groups',
    'Add pool logs with 2 groups',
    expect.stringContaining('Remove the witness'),
  ];
  expect(await cluster.cli('config apply --dry-run')).toMatchObject({ changed: true, generation: 2, differences });
  expect((await cluster.cli('doctor')).checks).toContainEqual(
    expect.objectContaining({ topic: 'config', result: 'warning' }),
  );
  expect(await cluster.cli('config apply --yes')).toMatchObject({ changed: true, generation: 3, differences });
  expect((await cluster.s3('b1', 'PUT', '/fresh', undefined, { 'x-pilebridge-pool': 'logs' })).status).toBe(200);
  expect((await cluster.s3('b1', 'PUT', '/fresh/key', Buffer.from('value'))).status).toBe(200);
  await load.stop();
  expect(load.failures).toEqual([]);

  const apply = async () => {
    const operator = await Cluster.open(cluster.config);
    return operator.apply().finally(() => operator.close());
  };
  expect((await apply()).changed).toBe(false);
  rewrite(cluster, (file) => (file.pools[1].groups = 1));
  await expect(apply()).rejects.toMatchObject({ exitCode: 3, message: expect.stringContaining('cannot shrink') });
  rewrite(cluster, (file) => Object.assign(file, { witness, auto: { failover: true }, pools: undefined }));
  await cluster.kill({ witness: true });
  await expect(apply()).rejects.toMatchObject({ exitCode: 4 });
  await cluster.start({ witness: true });
  await apply();

  await cluster.kill({ pile: 'a' });
  await expect.poll(cluster.states).toBe('DISCONNECTED PRIMARY');
  const faults = (await cluster.cli('doctor', 1)).checks.filter(({ result }) => result === 'fault');
  expect(faults.map(({ topic, subject }) => `${topic}: ${subject}`)).toEqual([
    expect.stringContaining('etcd: the etcd of pile a'),
    'ports: node a1',
    'failover: losing pile b',
  ]);
  expect(String((await cluster.s3('b1', 'GET', '/fresh/key')).body)).toBe('value');
});

test('doctor finds no fault with an etcd that is too slow for "status", but not for a commit', async () => {
  const cluster = await startCluster();
  await cluster.signal({ etcd: 'b' }, 'SIGSTOP');
  const [checks] = await Promise.all([
    cluster.operator.doctor(),
    sleep(1800).then(() => cluster.signal({ etcd: 'b' }, 'SIGCONT')),
  ]);
  expect(checks.filter(({ result }) => result === 'fault')).toEqual([]);
});
