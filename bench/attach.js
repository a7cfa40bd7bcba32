// `volume attach` against a direct connection, and how soon its IO resumes after a failover.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CLI_PATH } from '../dist/dev/members.js';
import { Negotiation } from '../dist/frontends/nbd/client.js';
import { COMMAND, COMMAND_FLAG } from '../dist/frontends/nbd/protocol.js';
import { Volumes } from '../dist/operator/index.js';
import { median, usageOf, withCluster } from './support.js';
import { compare, row } from './table.js';
import { compareJobs, SIZE_BYTES, timed } from './volumes.js';

const FAILOVERS = 5;
const FLUSHING_JOBS = {
  '4 KiB random write, depth 32, flush every 64 MiB (/s)': '--rw=randwrite --bs=4k --iodepth=32 --fsync=16384',
  '1 MiB write, depth 8, flush every 64 MiB (MiB/s)': '--rw=write --bs=1m --iodepth=8 --fsync=64',
};

const withAttach = (work) =>
  withCluster({}, async (cluster) => {
    const { local, operator } = cluster;
    const volumes = await Volumes.connect(operator.spec);
    await volumes.create('attached', SIZE_BYTES);
    const socket = join(local.dir, 'nbd.sock');
    const args = ['volume', 'attach', 'attached', '--socket', socket, '--config', local.status().config];
    const attach = spawn(process.execPath, [CLI_PATH, ...args], { stdio: ['ignore', 'pipe', 'ignore'] });
    try {
      const uri = String((await once(attach.stdout, 'data'))[0]).trim();
      await work({ ...cluster, volumes, socket, uri, pid: attach.pid });
    } finally {
      attach.kill('SIGKILL');
    }
  });

const speed = () =>
  withAttach(async ({ volumes, uri, pid }) => {
    let mostMiB = 0;
    const timer = setInterval(() => (mostMiB = Math.max(mostMiB, usageOf(pid).memoryMiB)), 200);
    const direct = (await volumes.create('direct', SIZE_BYTES)).uri;
    await compareJobs([uri, direct]).finally(() => clearInterval(timer));
    // Attach flushes by itself, which a direct client that never flushes is spared.
    for (const [name, flags] of Object.entries(FLUSHING_JOBS))
      await compare(name, timed(uri, flags), timed(direct, flags));
    row('Most memory of attach (MiB)', Math.round(mostMiB), '', '');
  });

/** The failover follows the fault at once. It is timed from its config's making, which comes before the commit. */
const failover = () =>
  withAttach(async ({ local, operator, socket, healthy }) => {
    const channel = await (await Negotiation.begin(connect(socket))).go('');
    const write = () =>
      channel.request({ command: COMMAND.write, flags: COMMAND_FLAG.fua, offset: 0, length: 4096 }, [
        Buffer.alloc(4096, 1),
      ]);
    const faults = {
      killed: [(pile) => local.kill({ pile }), (pile) => local.start({ pile })],
      frozen: [(pile) => local.signal({ pile }, 'SIGSTOP'), (pile) => local.signal({ pile }, 'SIGCONT')],
    };
    for (const [name, [strike, mend]] of Object.entries(faults)) {
      const delaysMs = [];
      while (delaysMs.length < FAILOVERS) {
        const pile = (await operator.list()).piles.find(({ state }) => state === 'PRIMARY').name;
        await sleep(1000 * Math.random());
        await write();
        await strike(pile);
        const [resumedMs] = await Promise.all([
          write().then(Date.now),
          operator.change({ kind: 'failover', piles: [pile] }),
        ]);
        const { time } = (await operator.history()).findLast(({ reason }) => reason.startsWith('failover'));
        delaysMs.push(resumedMs - Date.parse(time));
        await mend(pile);
        await operator.change({ kind: 'rejoin', pile });
        await healthy();
      }
      const figures = `${median(delaysMs)}; ${Math.max(...delaysMs)}`;
      row(`From the failover of a ${name} site to the next write: median; longest (ms)`, figures, '', '');
    }
  });

export default async (part) => {
  for (const [name, run] of Object.entries({ speed, failover })) if ((part ?? name) === name) await run();
};
