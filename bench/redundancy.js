// What redundancy and repair cost. Name parts to run only those: encoding, overhead, pause, throttle, clients, memory.
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { splitBlob } from '../dist/groups/parts.js';
import { SCHEMES } from '../dist/piles/redundancy.js';
import { mapLimited } from '../dist/runtime/tasks.js';
import { GiB, MiB } from '../dist/runtime/units.js';
import { plainSplit } from './plain-reed-solomon.js';
import { longestPauseMs, median, until, withCluster } from './support.js';

const SEVEN_EACH = { nodes: 7, redundancy: ['mirror-3', 'block-4-2'] };
const MIRRORS = { nodes: 3, redundancy: ['mirror-3'] };
const round = (value) => Number(value.toFixed(2));

async function store({ s3 }, mebibytes, prefix = 'bulk') {
  const body = randomBytes(16 * MiB);
  await mapLimited(Array(mebibytes / 16).keys(), 2, async (index) => {
    if ((await s3('a1', 'PUT', prefix + index, body)).status !== 200) throw new Error('A put failed.');
  });
}

const repairOf = async ({ operator }) =>
  (await operator.status()).status.jobs.find(({ kind, totalBytes }) => kind === 'repair' && totalBytes > 0);

/** Empties a node of pile a that neither repairs nor runs a tablet, and returns the one that repairs. */
async function loseDisk(cluster) {
  const { nodes } = (await cluster.operator.status()).status.piles[0];
  const { name } = nodes
    .filter((node) => !node.controller)
    .sort((left, right) => left.tablets.length - right.tablets.length)[0];
  await cluster.local.kill({ node: name });
  rmSync(cluster.node(name).dataDir, { recursive: true });
  await cluster.local.start({ node: name });
  await until(() => repairOf(cluster));
  return nodes.find((node) => node.controller).name;
}

const parts = {
  encoding() {
    const blob = randomBytes(MiB);
    const rate = (split, times) => {
      const startMs = performance.now();
      for (let count = 0; count < times; count++) split();
      return (times * MiB * 1000) / (performance.now() - startMs) / GiB;
    };
    const runs = Array.from({ length: 7 }, () => [
      rate(() => splitBlob(SCHEMES['block-4-2'], blob), 500),
      rate(() => plainSplit(blob), 50),
    ]);
    const [vector, plain] = [0, 1].map((column) => median(runs.map((run) => run[column])));
    return { gibPerSecond: round(vector), plainGibPerSecond: round(plain), ratio: round(vector / plain) };
  },

  overhead: () =>
    withCluster(SEVEN_EACH, async (cluster) => {
      await store(cluster, 1024);
      const bytesIn = ({ dataDir }) =>
        readdirSync(join(dataDir, 'store')).reduce(
          (total, name) => total + statSync(join(dataDir, 'store', name)).size,
          0,
        );
      const [mirror, erasure] = cluster.local
        .status()
        .piles.map(({ nodes }) => round(nodes.reduce((total, node) => total + bytesIn(node), 0) / GiB));
      return { 'mirror-3': mirror, 'block-4-2': erasure };
    }),

  pause: () =>
    withCluster(SEVEN_EACH, async ({ local, operator, s3, healthy }) => {
      const rows = {};
      for (const fault of ['killed', 'frozen']) {
        for (const role of ['the tablet', 'a mirror', 'a part']) {
          const runs = [];
          for (let run = 0; run < 3; run++) {
            const [{ nodes }] = (await operator.status()).status.piles;
            const host = nodes.find(({ tablets }) => tablets.some(({ name }) => name === 'bucket bench'));
            const node = {
              'the tablet': host.name,
              'a mirror': nodes.filter((other) => other !== host)[run].name,
              'a part': `b${run + 2}`,
            }[role];
            const cause = () => (fault === 'killed' ? local.kill({ node }) : local.signal({ node }, 'SIGSTOP'));
            runs.push(await longestPauseMs(s3, 'b1', cause, () => sleep(500, true)));
            await (fault === 'killed' ? local.start({ node }) : local.signal({ node }, 'SIGCONT'));
            await healthy();
          }
          const pauses = runs.map(({ longestMs }) => longestMs / operator.spec.settings.lagTimeout);
          rows[`node with ${role} ${fault}`] = {
            lagTimeouts: round(median(pauses)),
            worst: round(Math.max(...pauses)),
            failed: runs.reduce((total, { failed }) => total + failed, 0),
          };
        }
      }
      return rows;
    }),

  throttle: () =>
    withCluster(MIRRORS, async (cluster) => {
      await store(cluster, 512);
      await cluster.operator.controlRepair({ state: 'paused' });
      await loseDisk(cluster);
      const ratios = {};
      for (const rate of [5, 20]) {
        await cluster.operator.controlRepair({ state: 'running', bytesPerSecond: rate * MiB });
        await sleep(1000);
        const [before, startMs] = [(await repairOf(cluster)).copiedBytes, performance.now()];
        await sleep(10_000);
        ratios[`${rate} MiB/s`] = round(
          ((await repairOf(cluster)).copiedBytes - before) / (rate * MiB) / ((performance.now() - startMs) / 1000),
        );
      }
      return ratios;
    }),

  /** Windows with the repair paused and running take turns, so that both see the same machine. */
  clients: () =>
    withCluster(SEVEN_EACH, async (cluster) => {
      await store(cluster, 1024);
      await cluster.operator.controlRepair({ state: 'paused' });
      await loseDisk(cluster);
      let [done, running] = [0, true];
      const body = randomBytes(16_384);
      const clients = Array.from({ length: 16 }, async (_, client) => {
        for (let count = 0; running; count++, done++) {
          const { status } = await cluster.s3(
            'a1',
            count % 2 ? 'GET' : 'PUT',
            `load${client}-${count >> 1}`,
            count % 2 ? undefined : body,
          );
          if (status !== 200) throw new Error('A request failed.');
        }
      });
      await sleep(8000);
      const rates = { paused: [], running: [] };
      const copied = [];
      for (let window = 0; window < 10; window++) {
        const state = window % 2 ? 'running' : 'paused';
        await cluster.operator.controlRepair({ state });
        await sleep(1000);
        const [before, bytes, startMs] = [done, (await repairOf(cluster)).copiedBytes, performance.now()];
        await sleep(4000);
        const seconds = (performance.now() - startMs) / 1000;
        rates[state].push((done - before) / seconds);
        if (state === 'running') copied.push(((await repairOf(cluster)).copiedBytes - bytes) / MiB / seconds);
      }
      running = false;
      await Promise.all(clients);
      return {
        requestsPerSecond: Math.round(median(rates.paused)),
        kept: round(median(rates.running) / median(rates.paused)),
        repairMibPerSecond: round(median(copied)),
      };
    }),

  memory: () =>
    withCluster(MIRRORS, async (cluster) => {
      const peaks = [];
      for (const more of [256, 2304]) {
        await store(cluster, more, `bulk${more}-`);
        await cluster.operator.controlRepair({ state: 'paused' });
        const { pid } = cluster.node(await loseDisk(cluster));
        await cluster.operator.controlRepair({ state: 'running' });
        let peak = 0;
        await until(async () => {
          peak = Math.max(peak, Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024);
          return !(await repairOf(cluster));
        });
        await cluster.healthy();
        peaks.push(peak);
      }
      return {
        peakMibAt256Mib: Math.round(peaks[0]),
        peakMibAtTenTimes: Math.round(peaks[1]),
        ratio: round(peaks[1] / peaks[0]),
      };
    }),
};

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts))
  console.log(name, await parts[name]());
