// Small puts against PostgreSQL with a synchronous standby, and large ones against two synced files.
import { randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { withPatroni } from './patroni.js';
import { putLoad } from './programs.js';
import { withCluster } from './support.js';
import { compare, SECONDS, timeMs } from './table.js';

const LARGE = { MiB: 64, count: 4 };

export default async function objects() {
  await withPatroni((postgres) =>
    withCluster({}, async ({ node }) => {
      const sides = (clients) => [
        () => putLoad(node('a1').s3, { clients, seconds: SECONDS }),
        () => postgres.insertsPerSecond(clients, SECONDS),
      ];
      for (const warmUp of [...sides(32), ...sides(1), ...sides(1)]) await warmUp();
      await compare('4 KiB durable puts, 32 clients (/s)', ...sides(32));
      await compare('The same, one client (/s)', ...sides(1));
    }),
  );
  await withCluster({}, async ({ local, s3 }) => {
    const data = randomBytes(LARGE.MiB * 2 ** 20);
    let count = 0;
    const speedOf = (store) => async () =>
      (1000 * LARGE.MiB * LARGE.count) /
      (await timeMs(async () => {
        for (let index = 0; index < LARGE.count; index++) await store(String(++count));
      }));
    const put = async (name) => {
      if ((await s3('a1', 'PUT', name, data)).status !== 200) throw new Error('A put failed.');
    };
    await put('warm-up');
    await compare(
      '64 MiB objects, one at a time (MiB/s)',
      speedOf(put),
      speedOf((name) =>
        Promise.all(['a', 'b'].map((pile) => writeFile(join(local.dir, pile, name), data, { flush: true }))),
      ),
    );
  });
}
