import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { flipIn } from './damage.js';
import type { RealCluster } from './real-cluster.js';

/** Flips a bit of the last place in a node's journal, or in its volumes' rows, that has these bytes, if any does. */
export function flip(cluster: RealCluster, node: string, bytes: Buffer | string, folder = '') {
  const dir = join(cluster.node(node).dataDir, 'store', folder);
  const paths = readdirSync(dir)
    .filter((name) => folder || name.endsWith('.log'))
    .map((name) => join(dir, name));
  const path = paths.findLast((candidate) => readFileSync(candidate).includes(bytes));
  if (path) flipIn(path, (content) => content.lastIndexOf(bytes) + 1);
  return path !== undefined;
}

export function clientOf(cluster: RealCluster) {
  return {
    put: async (path: string, body: string | Buffer = path.toUpperCase()) =>
      expect((await cluster.s3('a1', 'PUT', path, Buffer.from(body))).status, path).toBe(200),
    get: async (node: string, path: string) => {
      const { status, body } = await cluster.s3(node, 'GET', path);
      return status === 200 ? String(body) : status;
    },
    problems: async () => (await cluster.operator.status()).status.problems.join('\n'),
    buckets: async () => Object.fromEntries((await cluster.cli('bucket list')).buckets.map((one) => [one.name, one])),
    async restart(node: string) {
      await cluster.kill({ node });
      await cluster.start({ node });
    },
  };
}
