import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { LocalCluster } from '../dist/dev/local-cluster.js';
import { Cluster, Objects } from '../dist/operator/index.js';
import { send } from '../dist/operator/nodes/http.js';
import { run } from './programs.js';

export const median = (values) => values.toSorted((left, right) => left - right)[values.length >> 1];

export async function until(done) {
  const deadlineMs = performance.now() + 600_000;
  while (!(await done())) {
    if (performance.now() > deadlineMs) throw new Error('The benchmark waited ten minutes in vain.');
    await sleep(50);
  }
}

/** A line of a process's status, such as its peak, `VmHWM`. */
export const memoryMiBOf = (pid, name) =>
  Number(new RegExp(`${name}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;

export function usageOf(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return { cpuMs: 10 * (Number(fields[11]) + Number(fields[12])), memoryMiB: (fields[21] * 4096) / 2 ** 20 };
}

async function untilIdle(pids) {
  const cpuMs = () => pids.reduce((total, pid) => total + usageOf(pid).cpuMs, 0);
  await until(async () => {
    const beforeMs = cpuMs();
    await sleep(2200);
    return cpuMs() - beforeMs < 250 * pids.length;
  });
}

/** Runs `work` on a temporary local cluster that has the bucket `bench`. `command` is that of another release. */
export async function withCluster({ command, ...shape }, work) {
  const dir = mkdtempSync(join(tmpdir(), 'pilebridge-bench-'));
  if (command) await run(process.execPath, [command, 'dev', 'up', '--dir', dir]);
  const local = await (command ? LocalCluster.open(dir) : LocalCluster.up(dir, shape, console.error));
  const operator = await Cluster.open(local.status().config);
  const node = (name) =>
    local
      .status()
      .piles.flatMap(({ nodes }) => nodes)
      .find((candidate) => candidate.name === name);
  const addresses = new Map(operator.spec.piles.flatMap(({ nodes }) => nodes).map(({ name, s3 }) => [name, s3]));
  const s3 = async (name, method, key, body) => {
    const response = await send(addresses.get(name), {
      method,
      path: `/bench/${key}`,
      timeoutMs: 60_000,
      ...(body && { body: Readable.from([body]) }),
    });
    return { status: response.statusCode, body: await buffer(response) };
  };
  try {
    (await (await Objects.connect(operator.spec)).request('PUT', 'bench', '')).resume();
    return await work({
      local,
      operator,
      node,
      s3,
      /** Until the nodes have done what the last step left them to do. */
      rest: () => untilIdle([...addresses.keys()].map((name) => node(name).pid)),
      healthy: () => until(async () => (await operator.status()).status.health === 'ok'),
    });
  } finally {
    operator.close();
    await local.down();
    rmSync(dir, { recursive: true, force: true });
  }
}

/** The longest gap between a writer's acknowledgements around `fault`. It checks that each write can be read back. */
export async function longestPauseMs(s3, node, fault, recovered) {
  const written = [];
  const prefix = String(performance.now());
  let [longestMs, lastMs, failed, running] = [0, performance.now(), 0, true];
  const writer = (async () => {
    while (running) {
      const key = `${prefix}-${written.length}`;
      if ((await s3(node, 'PUT', key, Buffer.from(key.padEnd(4096)))).status !== 200) failed += 1;
      else {
        written.push(key);
        longestMs = Math.max(longestMs, performance.now() - lastMs);
        lastMs = performance.now();
      }
    }
  })();
  await sleep(500);
  await fault();
  await until(recovered);
  const goal = written.length + 50;
  await until(() => written.length > goal);
  running = false;
  await writer;
  for (const key of written) {
    if (String((await s3(node, 'GET', key)).body).trim() !== key)
      throw new Error(`${key} was acknowledged, and is lost.`);
  }
  return { longestMs, failed };
}
