// Switchover and `list` against Patroni's, and the time that a failover takes.
import { CLI_PATH } from '../dist/dev/members.js';
import { withPatroni } from './patroni.js';
import { putLoad, run } from './programs.js';
import { longestPauseMs, withCluster } from './support.js';
import { alternate, compare, row, summary, timeMs } from './table.js';

const OBJECTS = 100_000;

async function pilesOf(operator) {
  const { piles } = await operator.list();
  return ['PRIMARY', 'SYNCHRONIZED'].map((wanted) => piles.find(({ state }) => state === wanted).name);
}

export async function switchoverPauseMs({ operator, s3, rest }) {
  await rest();
  const [primary, standby] = await pilesOf(operator);
  const change = () => operator.change({ kind: 'switchover', newPrimary: standby }, { timeoutMs: 300_000 });
  const { longestMs, failed } = await longestPauseMs(s3, `${primary}1`, change, () => true);
  if (failed > 0) throw new Error(`${failed} requests failed in a switchover.`);
  return longestMs;
}

/** From the start of the command to the first acknowledged write. */
export async function failoverMs({ local, operator, s3, rest }) {
  await rest();
  const [primary, standby] = await pilesOf(operator);
  await local.kill({ pile: primary });
  let command;
  const tookMs = await timeMs(async () => {
    command = run(process.execPath, [
      CLI_PATH,
      'failover',
      '--pile',
      primary,
      '--yes',
      '--config',
      local.status().config,
    ]);
    while ((await s3(`${standby}1`, 'PUT', 'first', Buffer.from('x'))).status !== 200);
  });
  await command;
  await local.start({ pile: primary });
  await operator.change({ kind: 'rejoin', pile: primary });
  return tookMs;
}

export default () =>
  withPatroni((postgres) =>
    withCluster({}, async (cluster) => {
      await putLoad(cluster.node('a1').s3, { clients: 64, seconds: 3600, count: OBJECTS });
      await postgres.fill(OBJECTS);
      await compare(
        'Longest write pause in a switchover, 100,000 objects (ms)',
        () => switchoverPauseMs(cluster),
        postgres.switchoverPauseMs,
      );
      const list = () => run(process.execPath, [CLI_PATH, 'list', '--config', cluster.local.status().config]);
      await compare(
        '`list` (ms)',
        () => timeMs(list),
        () => timeMs(postgres.list),
      );
      row(
        'From `failover` to the first write, 100,000 objects (ms)',
        summary((await alternate(() => failoverMs(cluster)))[0]),
        '',
        '',
      );
    }),
  );
