import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Cluster, PilebridgeError } from '../../dist/operator/index.js';
import { Dice } from '../sim/dice.js';
import { BUCKETS, VOLUME, Workload } from '../sim/workload.js';
import { startCluster } from '../support/real-cluster.js';
import { realPort } from './real-port.js';

const MINUTES = Number(process.env.CHAOS_MINUTES ?? 30);
const SEED = Number(process.env.CHAOS_SEED ?? Date.now() % 1e6);
const RECOVERY_MS = 180_000;

test(`${MINUTES} minutes of faults, seed ${SEED}`, { timeout: MINUTES * 60_000 + 3 * RECOVERY_MS }, async () => {
  const shape = {
    redundancy: ['mirror-3', 'none'],
    witness: true,
    autoFailover: true,
    faults: true,
    set: { requestTimeout: '5s', drainGrace: '300ms' },
  };
  const cluster = await startCluster(shape);
  for (const bucket of BUCKETS) await cluster.s3('a1', 'PUT', `/${bucket}`);
  await cluster.cli(`volume create ${VOLUME.name} --size ${VOLUME.sizeBytes}`);
  const [dice, clients] = [new Dice(SEED), new Dice(SEED + 1)];
  const workload = new Workload(realPort(cluster, clients), clients, { pauseMs: [10, 300] });
  const histories = [...workload.objects.values(), ...workload.blocks];
  const deathsMs = [];
  const tally = {};

  const other = (pile: string) => (pile === 'a' ? 'b' : 'a');
  /** As seen from a pile, partitions included. A refusal is a fair answer in the middle of a fault. */
  async function command(pile: string, operation) {
    const operator = await Cluster.open(cluster.piles.find(({ name }) => name === pile).config);
    await operator
      .change(operation, { wait: false, timeoutMs: 5000 })
      .catch((error) => {
        if (!(error instanceof PilebridgeError) || error.code === 'SPLIT_BRAIN') throw error;
      })
      .finally(() => operator.close());
  }
  const kill = async (selection) => {
    deathsMs.push(performance.now());
    await cluster.kill(selection);
    return () => cluster.start(selection);
  };
  const freeze = async (selection) => {
    await cluster.signal(selection, 'SIGSTOP');
    return () => cluster.signal(selection, 'SIGCONT');
  };
  const node = (pile: string) => ({ node: pile + (1 + dice.below(3)) });
  const faults = {
    'kill a node': (pile) => kill(node(pile)),
    'freeze a node': (pile) => freeze(node(pile)),
    'kill a pile': (pile) => kill({ pile }),
    'freeze a pile': (pile) => freeze({ pile }),
    'kill an etcd': (pile) => kill(dice.chance(0.7) ? { etcd: pile } : { witness: true }),
    partition: (pile) => cluster.isolate(pile).then(() => () => cluster.isolate(null)),
    failover: (pile) => command(other(pile), { kind: 'failover', piles: [pile] }),
    switchover: (pile) => command(pile, { kind: 'switchover', newPrimary: pile }),
    takedown: (pile) => command(pile, { kind: 'takedown', pile }),
    rejoin: (pile) => command(pile, { kind: 'rejoin', pile }),
  };
  async function heal() {
    const look = async () => {
      const { status, split } = await cluster.operator.status();
      const away = status.piles.find(({ state }) => state === 'DISCONNECTED');
      if (away) await faults.rejoin(away.name);
      return split ? [split.message] : [...status.problems, ...status.jobs.map(({ kind }) => kind)];
    };
    await expect.poll(look, { timeout: RECOVERY_MS, interval: 500 }).toEqual([]);
    const healedMs = performance.now();
    const isServed = (history) => history.at(-1)?.endMs > healedMs && history.at(-1).result !== 'unknown';
    for (const [index, history] of histories.entries())
      await expect.poll(() => isServed(history), { timeout: RECOVERY_MS, message: `history ${index}` }).toBe(true);
  }

  await workload.fill();
  workload.start();
  const strikes = async () => {
    for (const endMs = performance.now() + MINUTES * 60_000; performance.now() < endMs;) {
      const mends = [];
      for (let count = 1 + dice.below(3); count > 0; count--) {
        const name = dice.pick(Object.keys(faults));
        tally[name] = (tally[name] ?? 0) + 1;
        mends.push(await faults[name](dice.pick(['a', 'b'])));
        await sleep(dice.between(100, 7000));
      }
      await cluster.signal({ pile: 'a' }, 'SIGCONT');
      await cluster.signal({ pile: 'b' }, 'SIGCONT');
      for (const mend of mends) await mend?.();
      if (dice.chance(0.6)) await heal();
    }
    await heal();
  };
  await Promise.all([workload.ended, strikes().finally(() => workload.stop())]);

  await workload.readAll();
  expect(await cluster.operator.verify()).toMatchObject({ mismatches: 0 });
  for (const newPrimary of ['a', 'b']) {
    await cluster.operator.change({ kind: 'switchover', newPrimary });
    await workload.readAll();
  }
  expect(workload.check({ deathsMs, powerLossesMs: [] })).toBeNull();
  const logs = readdirSync(join(cluster.dir, 'logs')).map((name) =>
    readFileSync(join(cluster.dir, 'logs', name), 'utf8'),
  );
  const alarms = /^.*(is not trusted|another process runs|gone back in time|the index of).*/m;
  expect(
    logs.flatMap((log) => alarms.exec(log)?.[0] ?? []),
    'false alarms',
  ).toEqual([]);
  const requests = histories.map(({ length }) => length).join(' + ');
  console.log(
    `${requests} requests, ${workload.failures.length} of unknown outcome, ${(await cluster.operator.list()).generation} generations`,
    tally,
  );
});
