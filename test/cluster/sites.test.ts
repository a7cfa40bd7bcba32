import { expect, test } from 'vitest';
import { changeSites } from '../support/changing-sites.js';
import { startCluster } from '../support/real-cluster.js';

test('one pile becomes three, loses its first and changes a redundancy, and no request fails', async () => {
  const cluster = await startCluster({ piles: 1 });
  await expect.poll(cluster.health).toBe('ok');
  const plans = [];
  const { failures, firstFile, fileWithA, loseThird } = await changeSites(cluster, async (line) =>
    plans.push(await cluster.cli(`${line} --yes`)),
  );
  expect(failures).toEqual([]);
  expect(plans.filter(({ differences }) => differences)).toMatchObject([
    { piles: [{ state: 'PRIMARY' }, { name: 'b', state: 'DISCONNECTED' }], warnings: [] },
    { differences: [expect.stringMatching(/^Add pile c/), 'Add node c1 to pile c'] },
    { differences: ['Remove pile a, with node a1'], warnings: [expect.stringContaining('pile a is dropped')] },
    { warnings: [expect.stringContaining('pile b is dropped and erased')] },
  ]);

  // Pile a still runs, and the oldest file names nothing else.
  await expect.poll(async () => String((await cluster.s3('a1', 'GET', '/test')).body)).toContain('has been removed');
  expect((await cluster.admin('a1', '/health')).status).toBe(503);
  for (const file of [cluster.config, fileWithA, firstFile]) {
    await expect
      .poll(() => cluster.cli('status', 0, file))
      .toMatchObject({ health: 'ok', piles: [{ name: 'b' }, { name: 'c' }] });
  }
  expect((await cluster.cli('config apply --yes', 3, firstFile)).error.message).toContain('lacks pile b');
  expect((await cluster.cli('config apply --yes', 3, fileWithA)).error.message).toContain('redundancy of pile b');
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0, unchecked: 0 });
  await loseThird();
});
