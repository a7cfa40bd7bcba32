import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { Objects } from '../../dist/operator/index.js';
import { askNodes } from '../../dist/operator/nodes/reports.js';
import { exec, lacks } from '../support/programs.js';
import { startCluster, Workload } from '../support/real-cluster.js';

test.skipIf(lacks('promtool'))(
  'promtool accepts the metrics and the alerts, which use only what nodes export',
  async () => {
    const cluster = await startCluster({ witness: true });
    await cluster.s3('a1', 'PUT', '/test/key', Buffer.alloc(10_000));
    await cluster.operator.change({ kind: 'failover', piles: ['b'] });
    await expect.poll(async () => (await cluster.report('a1')).witnessUp).toBe(true);
    const metrics = String((await cluster.admin('a1', '/metrics')).body);
    expect(await exec('promtool', ['check', 'metrics'], process.env, metrics)).toEqual({ code: 0, output: '' });
    expect((await exec('promtool', ['check', 'rules', 'config/prometheus-alerts.yml'])).code).toBe(0);
    for (const line of [
      'pilebridge_generation 3',
      'pilebridge_pile_state{pile="b",state="DISCONNECTED"} 1',
      'pilebridge_pile_state{pile="b",state="SYNCHRONIZED"} 0',
      'pilebridge_requests_total{operation="PUT",status="200"} 2',
      'pilebridge_witness_up 1',
    ])
      expect(metrics.split('\n')).toContain(line);
    expect(metrics).toMatch(/^pilebridge_pile_request_duration_seconds_count\{pile="b"\} [1-9]/m);
    expect(metrics).toMatch(/^pilebridge_client_bytes_total\{direction="in"\} 10\d\d\d$/m);
    for (const [name] of readFileSync('config/prometheus-alerts.yml', 'utf8').matchAll(/pilebridge_\w+/g))
      expect(metrics).toContain(`# TYPE ${name.replace(/_bucket$/, '')} `);
    const log = readFileSync(join(cluster.dir, 'logs', 'a1.log'), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    expect(log).toContainEqual(
      expect.objectContaining({ level: 'info', pile: 'a', node: 'a1', generation: 3, reason: 'failover b' }),
    );
  },
);

test.skipIf(lacks('haproxy'))(
  'a client behind the sample HAProxy sees no error across a switchover and a takedown',
  async () => {
    const cluster = await startCluster({ secure: true });
    const portOf = (url: string) => Number(new URL(url).port);
    // The cluster owns a block of ports, and leaves most of it unused.
    const front = `127.0.0.1:${portOf(cluster.node('b1').admin) + 100}`;
    const sample = readFileSync('config/haproxy.cfg', 'utf8')
      .replace('s3.example:9000', front)
      .replace('/etc/pilebridge', cluster.dir)
      .replace(
        /(\w+)\.dc\d\.example:9000 port 9100/g,
        (_, name) => `${new URL(cluster.node(name).s3).host} port ${portOf(cluster.node(name).admin)}`,
      );
    writeFileSync(join(cluster.dir, 'haproxy.cfg'), sample);
    const haproxy = spawn('haproxy', ['-db', '-f', join(cluster.dir, 'haproxy.cfg')], { stdio: 'ignore' });
    onTestFinished(() => void haproxy.kill('SIGKILL'));
    const objects = new Objects(cluster.operator.spec, front, cluster.credentials);
    await expect.poll(() => objects.buckets()).toEqual(['test']);
    let count = 0;
    const s3 = async (_, method, path, body) => {
      // A connection stays with its node, so some must end.
      const extra = { headers: ++count % 10 ? {} : { connection: 'close' }, body: body && Readable.from([body]) };
      const response = await objects.request(method, 'test', path.slice('/test/'.length), extra);
      return { status: response?.statusCode ?? 404, body: response ? await buffer(response) : '' };
    };

    const load = new Workload({ s3 });
    await load.start('haproxy');
    await cluster.operator.change({ kind: 'switchover', newPrimary: 'b' });
    await expect
      .poll(async () => (await askNodes(cluster.operator.spec)).get('b1').traffic.requests)
      .toBeGreaterThan(300);
    await cluster.operator.change({ kind: 'takedown', pile: 'b' });
    await cluster.kill({ pile: 'b' });
    await load.progress(200);
    await load.stop();
    expect(load.failures).toEqual([]);
    await load.verify('haproxy');
  },
);
