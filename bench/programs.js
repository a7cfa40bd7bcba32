import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { claimPorts } from '../dist/dev/ports.js';

export async function run(program, args, options = {}) {
  try {
    return (await promisify(execFile)(program, args.map(String), { maxBuffer: 2 ** 26, ...options })).stdout;
  } catch (error) {
    throw error.code === 'ENOENT'
      ? new Error(`${program} is missing. docs/reference/performance.md lists the packages.`)
      : error;
  }
}

/** Gives `work` a folder, free loopback ports, and a way to start servers that end with it. */
export async function withServers(work) {
  const dir = mkdtempSync(join(tmpdir(), 'pilebridge-bench-'));
  chmodSync(dir, 0o777);
  let port = await claimPorts(dir);
  const servers = [];
  const start = (program, args, options = {}) => {
    const server = spawn(program, args.map(String), { stdio: 'ignore', cwd: dir, ...options });
    servers.unshift({ server, ended: once(server, 'exit') });
  };
  try {
    return await work({ dir, start, nextPort: () => port++ });
  } finally {
    for (const { server, ended } of servers) await (server.kill(), ended);
    rmSync(dir, { recursive: true, force: true });
  }
}

let runs = 0;

/** Puts new keys, in random order, with wrk. With `count`, it stops after about so many. Otherwise it returns the requests a second. */
export async function putLoad(url, { clients, seconds, sizeBytes = 4096, count = Infinity, buckets = ['bench'] }) {
  const script = join(tmpdir(), `pilebridge-bench-${process.pid}.lua`);
  writeFileSync(
    script,
    `local body, buckets, sent = string.rep("x", ${sizeBytes}), {"${buckets.join('","')}"}, 0
     request = function()
       sent = sent + 1
       ${count < Infinity ? `if sent > ${count} then print(sent .. " requests in all") os.exit(0) end` : ''}
       return wrk.format("PUT", string.format("/%s/%08x-${++runs}-%d", buckets[sent % #buckets + 1], math.random(2 ^ 30), sent), nil, body)
     end`,
  );
  const output = await run('wrk', [
    '-t1',
    `-c${clients}`,
    `-d${seconds}s`,
    '--timeout',
    '30s',
    '-s',
    script,
    url,
  ]).finally(() => rmSync(script));
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`Requests failed:\n${output}`);
  return Number(/Requests\/sec:\s*([\d.]+)/.exec(output)?.[1]);
}
