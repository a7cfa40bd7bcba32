import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { type RealCluster, startCluster, Workload } from '../support/real-cluster.js';
import { jobsOf } from '../support/redundancy.js';

function rot(cluster: RealCluster, node: string, content: Buffer) {
  const store = join(cluster.node(node).dataDir, 'store');
  for (const name of readdirSync(store).filter((file) => file.endsWith('.log'))) {
    const bytes = readFileSync(join(store, name));
    const at = bytes.indexOf(content);
    if (at >= 0) writeFileSync(join(store, name), bytes.subarray(0, at + 1).fill(~content[0], at), { flag: 'r+' });
  }
}

test('verify raises no false alarm under writes, finds a rotten copy, and the scrub mends one by itself', async () => {
  const cluster = await startCluster();
  const load = new Workload(cluster);
  const body = Buffer.from('the only object with these bytes'.repeat(100));
  await cluster.s3('a1', 'PUT', '/test/key', body);
  await load.start('a1', 'b1');
  for (let round = 0; round < 4; round++) expect((await cluster.operator.verify()).details).toEqual([]);
  await load.stop();

  const rotten = async () => (rot(cluster, 'b1', body), (await cluster.operator.verify()).mismatches);
  await expect.poll(rotten).toBe(1);
  expect(await cluster.cli('verify', 1)).toMatchObject({
    mismatches: 1,
    repaired: 0,
    details: [expect.stringContaining('on node b1')],
  });
  expect(await cluster.cli('verify --repair')).toMatchObject({ mismatches: 1, repaired: 1 });
  await expect.poll(rotten).toBe(1);
  await cluster.kill({ node: 'a1' });
  await cluster.cli('dev up --set scrubInterval=1s');
  await expect.poll(async () => (await jobsOf(cluster, 'scrub')).some(({ mended }) => mended === 1)).toBe(true);
  expect((await cluster.operator.verify()).mismatches).toBe(0);
});
