import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startCluster, Workload } from '../support/real-cluster.js';
import { healthy } from '../support/redundancy.js';
import { VolumeLoad } from '../support/sites.js';

test('a pile of two goes on with either node, but never without a commit, and never with the stale one', async () => {
  const cluster = await startCluster({ piles: 1, redundancy: ['mirror-2'], set: { lagTimeout: '1s' } });
  const [objects, volume] = [new Workload(cluster), new VolumeLoad(cluster)];
  const without = async (lost: string, left: string) => {
    await Promise.all([objects.start(left), volume.start(left)]);
    await cluster.kill({ node: lost });
    await Promise.all([objects.progress(), volume.progress()]);
    expect((await cluster.cli('status')).problems).toContain(
      `Pile a goes on without node ${lost}, which catches up by itself once it is back.`,
    );
    await Promise.all([objects.stop(), volume.stop()]);
  };
  const putAnswers = (node: string) =>
    Promise.race([
      cluster.s3(node, 'PUT', '/test/probe', Buffer.from('x')).then(({ status }) => status === 200),
      new Promise((resolve) => setTimeout(resolve, 3000, false)),
    ]);
  await cluster.cli('volume create disk --size 1GiB');
  await healthy(cluster);

  await without('a1', 'a2');
  await cluster.start({ node: 'a1' });
  await healthy(cluster);
  await without('a2', 'a1');
  expect([...objects.failures, ...volume.failures]).toEqual([]);

  // The etcd forgets that a2 was left out, and a2 has never heard of it.
  await cluster.kill({ pile: 'a' });
  rmSync(cluster.piles[0].etcd[0].dataDir, { recursive: true });
  await cluster.start({ etcd: 'a' });
  await cluster.start({ node: 'a2' });
  expect(await putAnswers('a2')).toBe(false);
  expect((await cluster.cli('status')).problems.join()).toContain('node a1 may know a later config');
  await cluster.start({ node: 'a1' });
  await healthy(cluster);

  await cluster.kill({ etcd: 'a' });
  expect(await putAnswers('a2')).toBe(true);
  await cluster.kill({ node: 'a1' });
  expect(await putAnswers('a2')).toBe(false);
  await cluster.start({ etcd: 'a' });
  await expect.poll(() => putAnswers('a2')).toBe(true);
  await objects.verify('a2');
  await volume.verify('a2');
});
