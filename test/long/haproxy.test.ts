import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { Objects } from '../../dist/operator/index.js';
import { askNodes } from '../../dist/operator/nodes/reports.js';
import { lacks } from '../support/programs.js';
import { startCluster, Workload } from '../support/real-cluster.js';

test.skipIf(lacks('haproxy'))(
  'a client behind the sample HAProxy sees no error across a switchover and a takedown',
  async () => {
    const cluster = await startCluster({ secure: true, set: { drainGrace: '2s' } });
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
