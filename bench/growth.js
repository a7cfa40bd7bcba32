// How latency, pauses, memory and disk use change with the number of buckets, and a volume's size.
import { setTimeout as sleep } from 'node:timers/promises';
import { Objects, Volumes } from '../dist/operator/index.js';
import { failoverMs, switchoverPauseMs } from './changes.js';
import { latencyMs } from './distance.js';
import { putLoad, run } from './programs.js';
import { usageOf, withCluster } from './support.js';
import { alternate, rounded, row, summary } from './table.js';
import { fio } from './volumes.js';

const IDLE_MS = 60_000;
const body = Buffer.alloc(1024);

async function measure(name, cluster, uriOf = null) {
  const { operator, node, s3, rest } = cluster;
  const primary = `${(await operator.list()).piles.find(({ state }) => state === 'PRIMARY').name}1`;
  await rest();
  const onVolume = async (job) => 1000 / (await fio(uriOf(node(primary)), `${job} --bs=4k --number_ios=2000`));
  const writeMs = await (uriOf
    ? onVolume('--rw=randwrite --fsync=1')
    : latencyMs((key) => s3(primary, 'PUT', String(key), body), 1000));
  const readMs = await (uriOf ? onVolume('--rw=randread') : latencyMs((key) => s3(primary, 'GET', String(key)), 1000));
  const { memoryMiB } = usageOf(node(primary).pid);
  const diskMiB = parseInt(await run('du', ['-sm', '--exclude=ballast', node(primary).dataDir]));
  const [pauses, failovers] = await alternate(
    () => switchoverPauseMs(cluster),
    () => failoverMs(cluster),
  );
  row(
    name,
    rounded(writeMs),
    rounded(readMs),
    summary(pauses),
    summary(failovers),
    rounded(memoryMiB),
    rounded(diskMiB),
  );
}

const parts = {
  idle: () =>
    withCluster({}, async ({ node }) => {
      await sleep(IDLE_MS);
      const { pid } = node('a1');
      const before = usageOf(pid);
      await sleep(IDLE_MS);
      const { cpuMs, memoryMiB } = usageOf(pid);
      const percent = rounded((100 * (cpuMs - before.cpuMs)) / IDLE_MS);
      row(`Nothing: an idle primary, on ${percent}% of a core`, '', '', '', '', rounded(memoryMiB), '');
    }),
  async buckets() {
    for (const length of [10, 100]) {
      await withCluster({}, async (cluster) => {
        const [objects, buckets] = [
          await Objects.connect(cluster.operator.spec),
          Array.from({ length }, (_, index) => (index ? `bench${index}` : 'bench')),
        ];
        for (const bucket of buckets) (await objects.request('PUT', bucket, '')).resume();
        await putLoad(cluster.node('a1').s3, {
          clients: 32,
          seconds: 3600,
          count: 100 * length,
          sizeBytes: body.length,
          buckets,
        });
        await measure(`${length} buckets of 100 objects`, cluster);
      });
    }
  },
  async volumes() {
    for (const sizeGiB of [10, 100]) {
      await withCluster({}, async (cluster) => {
        await (await Volumes.connect(cluster.operator.spec)).create('disk', sizeGiB * 2 ** 30);
        await measure(`A thin volume of ${sizeGiB} GiB`, cluster, ({ nbd }) => `${nbd}/disk`);
      });
    }
  },
};

export default async function growth(only = Object.keys(parts)) {
  console.log();
  row('Stored', 'Write (ms)', 'Read (ms)', 'Switchover pause (ms)', 'Failover (ms)', 'Memory (MiB)', 'Disk (MiB)');
  row(...Array(7).fill('---'));
  for (const name of [only].flat()) await parts[name]();
}
