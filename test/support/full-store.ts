import { randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import { type RealCluster } from './real-cluster.js';

export async function expectFullThenRecovery(cluster: RealCluster, fill: (stored: number) => void = () => {}) {
  const body = randomBytes(900_000);
  let stored = 0;
  let reply = await cluster.s3('a1', 'PUT', '/test/0', body);
  while (reply.status === 200 && ++stored < 200) {
    fill(stored);
    reply = await cluster.s3('a1', 'PUT', `/test/${stored}`, body);
  }
  expect([reply.status, String(reply.body)]).toEqual([507, expect.stringContaining('the disk is full')]);
  await expect.poll(async () => (await cluster.operator.status()).status.problems.join()).toContain('is full');
  expect((await cluster.s3('b1', 'GET', `/test/${stored}`)).status).toBe(404);
  for (let key = 0; key < stored; key++) {
    expect((await cluster.s3('b1', 'GET', `/test/${key}`)).body.equals(body)).toBe(true);
    expect((await cluster.s3('b1', 'DELETE', `/test/${key}`)).status).toBe(204);
  }
  await expect.poll(async () => (await cluster.s3('a1', 'PUT', '/test/again', body)).status).toBe(200);
  await expect.poll(cluster.health).toBe('ok');
}
