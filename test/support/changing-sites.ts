import { expect } from 'vitest';
import { type RealCluster, Workload } from './real-cluster.js';
import { dropPile, keepFile, pileIn, rewrite, VolumeLoad } from './sites.js';

/**
 * Under S3 and NBD load one pile becomes two and then three, the first is removed, and the second goes from `none` to
 * `mirror-3`. Then the third is lost. `change` runs each command that changes the cluster.
 */
export async function changeSites(
  cluster: RealCluster,
  change: (line: string) => Promise<unknown>,
  grow = (line: string) => cluster.cli(line),
) {
  const [objects, volume] = [new Workload(cluster), new VolumeLoad(cluster)];
  const moveClients = async (node: string) => {
    await objects.stop();
    await Promise.all([objects.start(node), volume.start(node)]);
  };
  await cluster.cli('volume create disk --size 1GiB');
  await moveClients('a1');
  const firstFile = keepFile(cluster, 'first.yaml');

  for (const [pile, flags] of [
    ['b', ' --nodes 3'],
    ['c', ''],
  ]) {
    await grow(`dev add-pile${flags}`);
    await cluster.learnNodes();
    await change('config apply');
    await change(`rejoin --pile ${pile}`);
  }
  const fileWithA = keepFile(cluster);

  await moveClients('c1');
  await change('takedown --pile a --new-primary c');
  dropPile(cluster, 'a');
  await change('config apply');

  await change('takedown --pile b');
  rewrite(cluster, (file) => (pileIn(file, 'b').redundancy = 'mirror-3'));
  await change('config apply');
  await change('rejoin --pile b');
  await Promise.all([objects.progress(), volume.progress()]);
  await Promise.all([objects.stop(), volume.stop()]);

  const loseThird = async () => {
    await cluster.kill({ pile: 'c' });
    await cluster.kill({ node: 'b1' });
    await cluster.cli('failover --pile c --yes');
    await objects.verify('b2');
    await volume.verify('b3');
    expect((await cluster.cli('status')).piles).toMatchObject([
      { name: 'b', state: 'PRIMARY', redundancy: 'mirror-3' },
      { name: 'c', state: 'DISCONNECTED' },
    ]);
  };
  return { failures: [...objects.failures, ...volume.failures], firstFile, fileWithA, loseThird };
}
