import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { startCluster } from '../support/real-cluster.js';

test('with a witness a stale pile needs --force, and planned work does not need the witness', async () => {
  const cluster = await startCluster({ witness: true });
  const { operator } = cluster;
  await cluster.cli('dev kill --witness');
  await operator.change({ kind: 'switchover', newPrimary: 'b' });
  await operator.change({ kind: 'takedown', pile: 'b' });
  await operator.change({ kind: 'rejoin', pile: 'b' });
  expect((await operator.status()).status).toMatchObject({ health: 'degraded', witness: { reachable: false } });
  await cluster.kill({ pile: 'b' });
  await cluster.cli('failover --pile b --yes', 4);
  expect((await cluster.cli('failover --pile b --without-witness --yes')).warnings.join()).toContain(
    'could not be consulted',
  );
  await cluster.start({ witness: true });
  await operator.change({ kind: 'update', set: [] });

  await cluster.kill({ pile: 'a' });
  await cluster.start({ pile: 'b' });
  const outdated = join(cluster.dir, 'outdated.yaml');
  writeFileSync(outdated, stringify({ ...parse(readFileSync(cluster.config, 'utf8')), witness: undefined }));
  await cluster.cli('failover --pile a --new-primary b --yes', 3, outdated);
  await cluster.cli('failover --pile a --new-primary b --force --yes');
  await cluster.start({ etcd: 'a' });
  await operator.wipe('a');
  await cluster.start({ node: 'a1' });
  await operator.change({ kind: 'rejoin', pile: 'a' });
  await expect.poll(cluster.health).toBe('ok');
});
