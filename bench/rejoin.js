// A full rejoin against a synced local copy, and one after 1% has changed against the full one.
import { randomBytes } from 'node:crypto';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { mapLimited } from '../dist/runtime/tasks.js';
import { run } from './programs.js';
import { median, withCluster } from './support.js';
import { alternate, rounded, row, summary, timeMs } from './table.js';

/** Of 1 MiB each. */
const OBJECTS = 2000;

export default () =>
  withCluster({}, async ({ local, operator, s3, rest }) => {
    const [source, copy] = ['source', 'copy'].map((name) => join(local.dir, name));
    const data = randomBytes(2 ** 20);
    const put = (count) => mapLimited(Array(count).keys(), 4, (key) => s3('a1', 'PUT', String(key), data));
    await put(OBJECTS);
    mkdirSync(source);
    for (let file = 0; file < OBJECTS / 16; file++)
      writeFileSync(join(source, String(file)), Buffer.concat(Array(16).fill(data)), { flush: true });

    const rejoinMs = (meanwhile) => async () => {
      await operator.change({ kind: 'failover', piles: ['b'] });
      await meanwhile();
      await rest();
      return timeMs(() => operator.change({ kind: 'rejoin', pile: 'b' }));
    };
    const empty = async () => {
      await local.kill({ node: 'b1' });
      await operator.wipe('b');
      await local.start({ node: 'b1' });
    };
    const copyMs = async () => {
      rmSync(copy, { recursive: true, force: true });
      await run('sync', []);
      // As before a rejoin. Pages that were freed a moment ago are far cheaper to fill, in a virtual machine.
      await rest();
      return timeMs(() => run('cp', ['-r', '--reflink=never', source, copy]).then(() => run('sync', [])));
    };
    const [full, copied, partial] = await alternate(
      rejoinMs(empty),
      copyMs,
      rejoinMs(() => put(OBJECTS / 100)),
    );
    const speeds = [full, copied].map((times) => times.map((tookMs) => (1000 * OBJECTS) / tookMs));
    row('Rejoin of an empty pile, 2,000 MiB (MiB/s)', ...speeds.map(summary), rounded(median(copied) / median(full)));
    row(
      'Rejoin after 1% changed, against the full one (ms)',
      summary(partial),
      summary(full),
      rounded(median(partial) / median(full)),
    );
  });
