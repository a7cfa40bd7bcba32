import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { exec, lacks } from '../support/programs.js';
import { startCluster } from '../support/real-cluster.js';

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
