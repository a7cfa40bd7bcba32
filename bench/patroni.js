import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findEtcd } from '../dist/dev/etcd-binary.js';
import { run, withServers } from './programs.js';
import { until } from './support.js';

/** Prints the longest gap between acknowledged inserts, in ms, once it has inserted on another server than at first. */
const WRITER = `
import psycopg2, sys, time
longest, last, ports, since = 0, time.monotonic(), set(), 0
while since < 50:
    try:
        connection = psycopg2.connect(sys.argv[1])
        connection.autocommit = True
        while since < 50:
            connection.cursor().execute("insert into bench(body) values (repeat('x', 4096))")
            ports.add(connection.info.port)
            longest, last, since = max(longest, time.monotonic() - last), time.monotonic(), since + len(ports) - 1
    except psycopg2.Error:
        time.sleep(0.01)
print(longest * 1000)`;

/** Runs `work` on PostgreSQL with one synchronous standby, under Patroni. */
export const withPatroni = (work) =>
  withServers(async ({ dir, start, nextPort }) => {
    const bin = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').at(-1), 'bin');
    const [etcd, peer] = [nextPort(), nextPort()].map((port) => `http://127.0.0.1:${port}`);
    start(await findEtcd(console.error), [
      '--listen-client-urls',
      etcd,
      '--advertise-client-urls',
      etcd,
      '--listen-peer-urls',
      peer,
      '--initial-advertise-peer-urls',
      peer,
      '--initial-cluster',
      `default=${peer}`,
    ]);
    // PostgreSQL refuses to run as root.
    const user =
      process.getuid() === 0
        ? { uid: Number(await run('id', ['-u', 'postgres'])), gid: Number(await run('id', ['-g', 'postgres'])) }
        : {};
    const ports = ['one', 'two'].map((name) => {
      const [api, listen] = [nextPort(), nextPort()].map((port) => `127.0.0.1:${port}`);
      const config = {
        name,
        scope: 'bench',
        etcd3: { host: new URL(etcd).host },
        restapi: { listen: api, connect_address: api },
        bootstrap: { dcs: { synchronous_mode: true, synchronous_mode_strict: true }, initdb: ['data-checksums'] },
        postgresql: {
          listen,
          connect_address: listen,
          data_dir: join(dir, name),
          bin_dir: bin,
          pgpass: join(dir, `${name}.pgpass`),
          authentication: { superuser: { username: 'postgres' }, replication: { username: 'postgres' } },
          parameters: { unix_socket_directories: '' },
          pg_hba: ['host all all 127.0.0.1/32 trust', 'host replication all 127.0.0.1/32 trust'],
        },
      };
      writeFileSync(join(dir, `${name}.yml`), JSON.stringify(config));
      start('patroni', [`${name}.yml`], { ...user, env: { PATH: '/usr/bin:/bin', LANG: 'C.UTF-8' } });
      return listen.split(':')[1];
    });
    const url = `host=127.0.0.1,127.0.0.1 port=${ports} user=postgres target_session_attrs=read-write`;
    const ctl = (...args) => run('patronictl', ['-c', join(dir, 'one.yml'), ...args]);
    const members = async () => JSON.parse(await ctl('list', '-f', 'json').catch(() => '[]'));
    const settled = () =>
      until(
        async () =>
          (await members()).filter(({ Role }) => /^(Leader|Sync Standby)$/.test(Role)).length === 2 || sleep(500),
      );
    const sql = (statement) => run(join(bin, 'psql'), [url, '-c', statement]);
    await settled();
    // Stored as they are, as an object is.
    await sql(
      'create table bench(id bigserial primary key, body text); alter table bench alter body set storage plain',
    );

    return work({
      list: () => ctl('list'),
      fill: (rows) =>
        sql(`insert into bench(body) select repeat('x', 4096) from generate_series(1, ${rows}); checkpoint`),
      async insertsPerSecond(clients, seconds) {
        writeFileSync(join(dir, 'insert.sql'), `insert into bench(body) values ('${'x'.repeat(4096)}');`);
        const output = await run(join(bin, 'pgbench'), [
          '-n',
          '-c',
          clients,
          '-T',
          seconds,
          '-f',
          join(dir, 'insert.sql'),
          url,
        ]);
        return Number(/tps = ([\d.]+)/.exec(output)[1]);
      },
      async switchoverPauseMs() {
        const writing = run('/usr/bin/python3', ['-c', WRITER, url]);
        await sleep(500);
        await ctl(
          'switchover',
          '--force',
          '--candidate',
          (await members()).find(({ Role }) => Role === 'Sync Standby').Member,
        );
        return Number(await writing.finally(settled));
      },
    });
  });
