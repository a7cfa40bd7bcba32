import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import type { RealCluster } from './real-cluster.js';

export const SEVEN_EACH = { nodes: 7, redundancy: ['mirror-3', 'block-4-2'] };

/** Stores objects of 2 MB, and returns a check that a node gives them all back. */
export async function storeBulk(cluster: RealCluster, count: number, prefix = 'bulk', node = 'a1') {
  const bodies = Array.from({ length: count }, () => randomBytes(2_000_000));
  for (const [index, body] of bodies.entries())
    expect((await cluster.s3(node, 'PUT', `/test/${prefix}${index}`, body)).status).toBe(200);
  return async (reader: string) => {
    for (const [index, body] of bodies.entries())
      expect((await cluster.s3(reader, 'GET', `/test/${prefix}${index}`)).body.equals(body)).toBe(true);
  };
}

export const healthy = (cluster: RealCluster) =>
  expect
    .poll(async () => (await cluster.operator.status()).status.problems, { interval: 400, timeout: 90_000 })
    .toEqual([]);

export const nodeStatus = async (cluster: RealCluster, name: string) =>
  (await cluster.operator.status()).status.piles.flatMap(({ nodes }) => nodes).find((node) => node.name === name);

export const jobsOf = async (cluster: RealCluster, kind: string) =>
  (await cluster.operator.repairStatus()).jobs.filter((job) => job.kind === kind);

export async function loseData(cluster: RealCluster, node: string) {
  await cluster.kill({ node });
  rmSync(cluster.node(node).dataDir, { recursive: true });
  await cluster.start({ node });
}
