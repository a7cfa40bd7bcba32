import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { attach, background } from '../support/background.js';
import { NbdClient, WRITE } from '../support/nbd-client.js';
import { lacks } from '../support/programs.js';
import { http, startCluster } from '../support/real-cluster.js';
import { sdk } from '../support/s3-client.js';

const dashboard = JSON.parse(readFileSync('config/grafana-dashboard.json', 'utf8'));

test.skipIf(lacks('prometheus'))(
  'every query of the dashboard gets numbers from a Prometheus that scrapes a cluster',
  async () => {
    const cluster = await startCluster({ secure: true, witness: true });
    const { dir, operator } = cluster;
    const targets = ['a1', 'b1'].map((node) => new URL(cluster.node(node).admin).host);
    // The cluster owns a block of ports, and leaves most of it unused.
    const address = targets[1].replace(/\d+$/, (port) => String(Number(port) + 100));
    const job = {
      job_name: 'pilebridge',
      scheme: 'https',
      tls_config: { ca_file: cluster.credentials.caFile },
      static_configs: [{ targets }],
    };
    writeFileSync(
      join(dir, 'prometheus.yml'),
      JSON.stringify({ global: { scrape_interval: '1s' }, scrape_configs: [job] }),
    );
    background('prometheus', [
      `--config.file=${dir}/prometheus.yml`,
      `--storage.tsdb.path=${dir}/tsdb`,
      `--web.listen-address=${address}`,
    ]);
    const api = async (path: string, query: Record<string, string>) => {
      const reply = JSON.parse(
        String((await http(address, 'GET', `/api/v1/${path}?${new URLSearchParams(query)}`)).body),
      );
      expect(reply, query.query).toMatchObject({ status: 'success' });
      return reply.data;
    };
    const [, metric, label] = /^label_values\((\w+), (\w+)\)$/.exec(dashboard.templating.list[1].query);
    await expect.poll(() => api(`label/${label}/values`, { 'match[]': metric })).toEqual(['pilebridge']);

    // A rejoin that is held back gives the panels of jobs something to show.
    await cluster.cli('volume create disk --size 1GiB');
    await operator.change({ kind: 'takedown', pile: 'b' });
    const s3 = sdk(cluster, 'a1');
    await s3.putObject({ Bucket: 'test', Key: 'large', Body: randomBytes(32 << 20) });
    await operator.controlRepair({ bytesPerSecond: 100_000 });
    await operator.change({ kind: 'rejoin', pile: 'b' }, { wait: false });
    const disk = await NbdClient.open((await attach(cluster, `disk --socket ${dir}/nbd`)).uri, '');

    const unanswered = new Set(dashboard.panels.flatMap((panel) => panel.targets));
    expect(unanswered.size).toBeGreaterThan(dashboard.panels.length);
    const round = async () => {
      await Promise.all([
        s3.putObject({ Bucket: 'test', Key: 'small', Body: 'value' }),
        disk.must(WRITE, 0, randomBytes(4096)),
      ]);
      for (const target of unanswered) {
        const query = target.expr.replaceAll('$job', 'pilebridge').replaceAll('$__rate_interval', '1m');
        const labels = [...target.legendFormat.matchAll(/\{\{(\w+)\}\}/g)].map(([, name]) => name);
        const { result } = await api('query', { query });
        const isShown = ({ metric: has, value }) =>
          Number.isFinite(Number(value[1])) && labels.every((name) => name in has);
        if (result.some(isShown)) unanswered.delete(target);
      }
      return [...unanswered].map(({ expr }) => expr);
    };
    await expect.poll(round, { interval: 500, timeout: 90_000 }).toEqual([]);
  },
);
