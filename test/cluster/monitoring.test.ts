import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { exec, lacks } from '../support/programs.js';
import { scratch, startCluster } from '../support/real-cluster.js';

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

test.skipIf(lacks('promtool'))(
  'each alert for requests, etcd, certificates and keys fires for its own cause alone',
  async () => {
    const requests = (s3: string, nbd: string) => ({
      [`requests_total{operation="PUT",status="${s3}"}`]: '0+1x15',
      [`requests_total{operation="nbd-write",status="${nbd}"}`]: '0+100000x15',
    });
    const prints = (b1: number) => ({
      'credential_fingerprint{file="keys",instance="a1"}': '7+0x15',
      'credential_fingerprint{file="keys",instance="b1"}': `${b1}+0x15`,
      'credential_fingerprint{file="revoked",instance="a1"}': '9+0x15',
    });
    const ending = (days: number) => ({
      'seen_certificate_expiry_time_seconds{kind="etcd",name="w"}': `${days * 86400}+0x15`,
    });
    const cases = [
      [{ ...requests('200', '0'), ...prints(7), ...ending(31), 'etcd_takes_writes{quorum="a"}': '1+0x15' }, null],
      [requests('503', '0'), 'RequestsFailing",protocol="s3'],
      [requests('200', '5'), 'RequestsFailing",protocol="nbd'],
      [{ 'etcd_takes_writes{quorum="(witness)"}': '0+0x15' }, 'EtcdTakesNoWrites",quorum="(witness)'],
      [ending(29), 'OtherCertificateExpiring'],
      [prints(8), 'CredentialsDiffer'],
      [{ 'credential_flaws{files="keys"}': '1+0x15' }, 'CredentialsWrong'],
    ] as const;
    const tests = cases.map(([series, alert]) => ({
      interval: '1m',
      input_series: Object.entries({ ...series, 'tablets{state="running"}': '1+0x15' }).map(([name, values]) => ({
        series: `pilebridge_${name}`,
        values,
      })),
      promql_expr_test: [
        {
          expr: 'count by (alertname, protocol, quorum) (ALERTS{alertstate="firing"})',
          eval_time: '12m',
          exp_samples: alert ? [{ labels: `{alertname="Pilebridge${alert}"}`, value: 1 }] : [],
        },
      ],
    }));
    const file = join(scratch(), 'cases.yml');
    writeFileSync(file, JSON.stringify({ rule_files: [resolve('config/prometheus-alerts.yml')], tests }));
    expect(await exec('promtool', ['test', 'rules', file])).toEqual({
      code: 0,
      output: expect.stringContaining('SUCCESS'),
    });
  },
);
