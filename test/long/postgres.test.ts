import { chmodSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { CLI_PATH } from '../../dist/dev/members.js';
import { background } from '../support/background.js';
import { asPostgres, HAS_POSTGRES, pg } from '../support/postgres.js';
import { exec, lacks, withCli } from '../support/programs.js';
import { scratch, startCluster } from '../support/real-cluster.js';
import { healthy } from '../support/redundancy.js';
import { succeeds, uriOf } from '../support/volumes.js';

const EXAMPLE = resolve('config/follow-primary.sh');
const CLIENTS = 4;

function withDescendants(pid: number): number[] {
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? [];
  return [pid, ...children.flatMap((child) => withDescendants(Number(child)))];
}

test.skipIf(process.getuid() !== 0 || !HAS_POSTGRES || lacks('nbdfuse'))(
  'when its site freezes, the example brings PostgreSQL up in the other pile with every commit, and no command typed',
  async () => {
    const dir = scratch();
    chmodSync(dir, 0o755);
    const cluster = await startCluster({ witness: true, autoFailover: true });
    await cluster.cli('volume create db --size 512MiB');
    mkdirSync(`${dir}/tree/data`, { recursive: true });
    await succeeds('chown', 'postgres', `${dir}/tree/data`);
    await asPostgres(pg('initdb'), '--no-sync', `${dir}/tree/data`);
    await succeeds('mkfs.ext4', '-q', '-d', `${dir}/tree`, `${dir}/image`, '512M');
    await succeeds('nbdcopy', '--flush', `${dir}/image`, uriOf(cluster, 'a1', 'db'));

    const [a, b] = ['a', 'b'].map((pile) => {
      const [run, sockets] = [`${dir}/run-${pile}`, `${dir}/sockets-${pile}`];
      mkdirSync(sockets);
      chmodSync(sockets, 0o777);
      const env = withCli({
        ...{ PILEBRIDGE_CONFIG: cluster.config, PILE: pile, HOLDER: `host-${pile}` },
        ...{
          MOUNT: `${dir}/mount-${pile}`,
          RUN: run,
          DEVICE: 'none',
          PG_OPTIONS: `-k ${sockets} -c listen_addresses=`,
        },
      });
      const hook = background(process.execPath, [CLI_PATH, 'hook', '--pile', pile, '--exec', EXAMPLE], env);
      const login = ['-h', sockets, '-U', 'postgres'];
      const site = {
        hook,
        login,
        frozen: [],
        sql: async (query: string) => (await exec(pg('psql'), [...login, '-Atc', query])).output.trim(),
        pids: () => [
          hook.child.pid,
          ...['attach', 'nbdfuse', 'postgres'].flatMap((name) =>
            withDescendants(Number(readFileSync(`${run}/${name}.pid`))),
          ),
        ],
        thaw: () => site.frozen.splice(0).forEach((pid) => process.kill(pid, 'SIGCONT')),
        called: (role: string) =>
          expect
            .poll(() => hook.stdout.endsWith(`${role}: done\n`) || hook.stdout + hook.stderr, { timeout: 60_000 })
            .toBe(true),
      };
      onTestFinished(async () => {
        site.thaw();
        hook.child.kill('SIGTERM');
        await hook.exited;
        await exec(EXAMPLE, ['unknown'], env);
      });
      return site;
    });
    await Promise.all([a.called('primary'), b.called('standby')]);
    await succeeds(pg('pgbench'), ...a.login, '--initialize', '--quiet', 'postgres');
    const bench = background(pg('pgbench'), [
      ...a.login,
      '-n',
      '-c',
      `${CLIENTS}`,
      '-T',
      '600',
      '-l',
      `--log-prefix=${dir}/log`,
      'postgres',
    ]);
    await expect.poll(async () => Number(await a.sql('select count(*) from pgbench_history'))).toBeGreaterThan(1000);

    await cluster.signal({ pile: 'a' }, 'SIGSTOP');
    for (const pid of (a.frozen = a.pids())) process.kill(pid, 'SIGSTOP');
    const frozenMs = performance.now();
    await b.called('primary');
    console.log(`The database was back after ${Math.round(performance.now() - frozenMs)} ms.`);
    const contents = () =>
      b.sql(`select count(*), sum(delta) = all(array[
        (select sum(abalance) from pgbench_accounts), (select sum(tbalance) from pgbench_tellers)
      ]) from pgbench_history`);
    const found = await contents();

    // The old database runs again before its hook does, and has clients that want to commit.
    const holder = () => cluster.cli('volume list').then(({ volumes }) => volumes[0]);
    await cluster.signal({ pile: 'a' }, 'SIGCONT');
    for (const pid of a.frozen.splice(1)) process.kill(pid, 'SIGCONT');
    await bench.exited;
    a.thaw();
    await a.called('disconnected');
    const committed = readFileSync(`${dir}/log.${bench.child.pid}`, 'utf8').split('\n').length - 1;
    console.log(`pgbench saw ${committed} commits, and the new database has ${found}.`);
    const [count, balanced] = found.split('|');
    expect([Number(count) - committed, balanced]).toEqual([
      expect.toSatisfy((more) => more >= 0 && more <= CLIENTS),
      't',
    ]);
    expect([await holder(), readdirSync(`${dir}/mount-a`)]).toMatchObject([
      { holder: 'host-b', barred: ['host-a'] },
      [],
    ]);

    // A switchover moves it back, where it is read from the volume anew.
    await cluster.cli('rejoin --pile a --yes');
    await healthy(cluster);
    await cluster.cli('switchover --new-primary a --yes');
    await Promise.all([a.called('primary'), b.called('standby')]);
    b.sql = a.sql;
    expect(await contents()).toBe(found);
    await succeeds(pg('pg_amcheck'), ...a.login, '--install-missing', '--heapallindexed', 'postgres');
  },
);
