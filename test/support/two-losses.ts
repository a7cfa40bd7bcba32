import { expect } from 'vitest';
import { startCluster, Workload } from './real-cluster.js';

/** Loses one pile under writes, rejoins it, and then loses the other. */
export async function loseInTurn(first: string, second: string) {
  const cluster = await startCluster();
  const load = new Workload(cluster);
  const bulk = Buffer.alloc(30_000_000, 'old');
  expect((await cluster.s3('a1', 'PUT', '/test/bulk', bulk)).status).toBe(200);
  await load.start('a1', 'b1');
  await cluster.cli(`dev kill --pile ${first}`);
  expect(await cluster.cli('status --check', 1)).toMatchObject({
    health: 'unavailable',
    next: `pilebridge failover --pile ${first} --new-primary ${second}`,
  });
  expect((await cluster.cli('doctor', 1)).checks[0]).toMatchObject({
    detail: expect.stringContaining(`Service is paused, because pile ${first} has failed`),
    hint: `pilebridge failover --pile ${first} --new-primary ${second}`,
  });
  const { warnings } = await cluster.cli(`failover --pile ${first} --yes`);
  expect(warnings.join()).toContain('could not be consulted');
  await load.stop();
  await load.verify(`${second}1`);

  await load.start(`${second}1`);
  await cluster.cli(`rejoin --pile ${first} --yes`, 4);
  await cluster.cli(`dev start --pile ${first}`);
  await expect
    .poll(async () => String((await cluster.s3(`${first}1`, 'GET', '/test/bulk')).body))
    .toContain(`Pile ${second} serves`);
  await cluster.cli(`failover --pile ${second} --new-primary ${first} --yes`, 3);
  expect((await cluster.cli(`rejoin --pile ${first} --yes`)).copiedBytes).toBeGreaterThan(0);
  await load.progress();
  await cluster.kill({ pile: second });
  await load.stop();
  await cluster.cli(`failover --pile ${second} --yes`);
  await load.verify(`${first}1`);
  expect((await cluster.s3(`${first}1`, 'GET', '/test/bulk')).body.equals(bulk)).toBe(true);

  const submodes = (await cluster.cli('history')).entries.flatMap(({ piles }) =>
    piles.flatMap(({ submode }) => submode ?? []),
  );
  expect(submodes).toEqual(['WRITE_KEEP', 'WRITE_KEEP_BARRIER_DONOTKEEP', 'WRITE_KEEP_BARRIER_DONOTKEEP_DATA']);

  expect((await cluster.s3(`${first}1`, 'PUT', '/test/missed', Buffer.alloc(3_000_000, 'new'))).status).toBe(200);
  await cluster.start({ pile: second });
  const { copiedBytes } = await cluster.cli(`rejoin --pile ${second} --yes`);
  expect(copiedBytes).toBeGreaterThanOrEqual(3_000_000);
  expect(copiedBytes).toBeLessThan(3_300_000);
}
