// One bucket as it grows to ten million objects, and small puts against the last release.
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Buckets } from '../dist/operator/index.js';
import { buildRelease } from '../test/support/release.js';
import { switchoverPauseMs } from './changes.js';
import { latencyMs } from './distance.js';
import { keyOf } from './filler.js';
import { putLoad } from './programs.js';
import { median, memoryMiBOf, withCluster } from './support.js';
import { alternate, compare, rounded, row, SECONDS, summary, timeMs } from './table.js';

const SIZES = (process.env.BENCH_OBJECTS ?? '100000 1000000 10000000').split(' ').map(Number);
const body = Buffer.alloc(1024);

async function served({ s3 }, ...request) {
  const { status } = await s3('a1', ...request);
  if (status !== 200) throw new Error(`${request.slice(0, 2).join(' ')} gave ${status}.`);
}

/** From the start of the process to the first object that it gives. */
async function restartMs(cluster, env = {}) {
  await cluster.rest();
  await cluster.local.kill({ node: 'a1' });
  Object.assign(process.env, env);
  const started = cluster.local.start({ node: 'a1' });
  const isServed = () =>
    cluster.s3('a1', 'GET', keyOf(0)).then(
      ({ status }) => status < 500,
      () => false,
    );
  const tookMs = await timeMs(async () => {
    while (!(await isServed())) await sleep(10);
  });
  await started;
  for (const name of Object.keys(env)) delete process.env[name];
  return tookMs;
}

async function fill(cluster, from, to) {
  const buckets = await Buckets.connect(cluster.operator.spec);
  const count = async () => (await buckets.list())[0].objects ?? 0;
  const goal = (await count()) + to - from;
  await restartMs(cluster, { NODE_OPTIONS: `--import ${import.meta.dirname}/filler.js`, BENCH_FILL: `${from} ${to}` });
  process.kill(cluster.node('a1').pid, 'SIGUSR2');
  while ((await count()) < goal) await sleep(2000);
}

async function measure(cluster, size) {
  const [restarts] = await alternate(() => restartMs(cluster));
  await cluster.rest();
  const anyKey = () => keyOf(randomInt(size));
  const requests = [
    [2000, () => served(cluster, 'PUT', `${anyKey()}-${randomInt(1e9)}`, body)],
    [2000, () => served(cluster, 'GET', anyKey())],
    [100, () => served(cluster, 'GET', `?list-type=2&start-after=${keyOf(randomInt(size)).replace(/^f/, 'e')}`)],
  ];
  const latencies = await alternate(
    ...requests.map(
      ([count, request]) =>
        () =>
          latencyMs(request, count),
    ),
  );
  // Enough reads to fill the cache of pages, and then a load that makes the index merge.
  await Promise.all(Array.from({ length: 16 }, () => latencyMs(requests[1][1], 2000)));
  await putLoad(cluster.node('a1').s3, { clients: 32, seconds: 3600, count: 20_000, sizeBytes: body.length });
  const memory = ['VmHWM', 'RssAnon'].map((name) => rounded(memoryMiBOf(cluster.node('a1').pid, name)));
  const [pauses] = await alternate(() => switchoverPauseMs(cluster));
  await cluster.operator.change({ kind: 'switchover', newPrimary: 'a' }, { timeoutMs: 300_000 });
  row(size.toLocaleString('en'), ...[...latencies, restarts, pauses].map(summary), ...memory);
  return latencies.map(median);
}

const parts = {
  puts: () =>
    withCluster({}, (own) =>
      withCluster({ command: buildRelease() }, async (release) => {
        const sides = (clients) =>
          [own, release].map((cluster) => async () => {
            for (const one of [own, release]) await one.rest();
            return putLoad(cluster.node('a1').s3, { clients, seconds: SECONDS });
          });
        for (const warmUp of [...sides(32), ...sides(1)]) await warmUp();
        await compare('4 KiB puts against the last release, 32 clients (/s)', ...sides(32));
        await compare('The same, one client (/s)', ...sides(1));
      }),
    ),
  sizes: () =>
    withCluster({}, async (cluster) => {
      console.log();
      const titles = ['Put', 'Get', 'A page of a listing', 'Restart', 'Switchover pause'].map((name) => `${name} (ms)`);
      row('Objects', ...titles, 'Peak memory (MiB)', 'Without mapped files (MiB)');
      row(...Array(8).fill('---'));
      const measured = [];
      for (const [at, size] of SIZES.entries()) {
        await fill(cluster, SIZES[at - 1] ?? 0, size);
        measured.push(await measure(cluster, size));
      }
      row('Largest to smallest', ...measured[0].map((ms, at) => rounded(measured.at(-1)[at] / ms)), '', '', '', '');
    }),
};

export default async function buckets(only = Object.keys(parts)) {
  for (const name of [only].flat()) await parts[name]();
}
