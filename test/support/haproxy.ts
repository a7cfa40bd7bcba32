import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { Objects } from '../../dist/operator/index.js';
import { background } from './background.js';
import type { RealCluster } from './real-cluster.js';
import { succeeds } from './volumes.js';

const portOf = (url: string) => Number(new URL(url).port);

/** config/haproxy.cfg in front of a secure cluster, with only its addresses changed. */
export async function startHaproxy(cluster: RealCluster) {
  // The cluster owns a block of ports, and leaves most of it unused.
  const [s3Port, nbdPort] = [100, 101].map((more) => portOf(cluster.node('b1').admin) + more);
  const sample = readFileSync('config/haproxy.cfg', 'utf8')
    .replace('s3.example:9000', `127.0.0.1:${s3Port}`)
    .replace('s3.example:10809', `127.0.0.1:${nbdPort}`)
    .replace('/etc/pilebridge', cluster.dir)
    .replace(/(\w+)\.dc\d\.example:(\d+) port 9100/g, (_, name, port) => {
      const { s3, nbd, admin } = cluster.node(name);
      return `${new URL(port === '9000' ? s3 : nbd).host} port ${portOf(admin)}`;
    });
  writeFileSync(join(cluster.dir, 'haproxy.cfg'), sample);
  await succeeds('haproxy', '-c', '-f', join(cluster.dir, 'haproxy.cfg'));
  background('haproxy', ['-db', '-f', join(cluster.dir, 'haproxy.cfg')]);
  const objects = new Objects(cluster.operator.spec, `127.0.0.1:${s3Port}`, cluster.credentials);
  await expect.poll(() => objects.buckets()).toEqual(['test']);
  return { objects, nbdPort };
}
