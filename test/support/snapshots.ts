import { createHash, randomBytes, randomInt } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { storeOf } from './damage.js';
import { FLUSH, NbdClient, READ, TRIM, WRITE } from './nbd-client.js';
import type { RealCluster } from './real-cluster.js';

export const [BLOCK, MiB] = [4096, 2 ** 20];
/** In one region, across two, and across two rows. */
const AREAS = [0, 63 * MiB, 1023 * MiB];
const AREA_BYTES = 2 * MiB;

export const connect = (cluster: RealCluster, node: string, name: string) =>
  NbdClient.open(cluster.node(node).nbd, name);

/** By default of the areas that `scribble` writes to. */
export async function checksumOf(cluster: RealCluster, node: string, name: string, areas = AREAS) {
  const [client, hash] = [await connect(cluster, node, name), createHash('sha256')];
  for (const offset of areas) hash.update(await client.must(READ, offset, AREA_BYTES));
  client.wire.stream.destroy();
  return hash.digest('hex');
}

/** Random writes of any alignment, and trims. */
export async function scribble(client: NbdClient, count = 20, { flush = false } = {}) {
  for (let step = 0; step < count; step++) {
    const length = 512 * randomInt(1, 600);
    const offset = AREAS[step % AREAS.length] + 512 * randomInt((AREA_BYTES - length) / 512);
    await (step % 5 === 4 ? client.must(TRIM, offset, length) : client.must(WRITE, offset, randomBytes(length)));
  }
  if (flush) await client.must(FLUSH, 0, 0);
}

export function filesOf(cluster: RealCluster, node: string) {
  const dir = join(storeOf(cluster, node), 'volumes');
  return readdirSync(dir).map((name) => ({
    path: join(dir, name),
    isLayer: name.split('-').length > 3,
    usedBytes: 512 * (statSync(join(dir, name), { throwIfNoEntry: false })?.blocks ?? 0),
  }));
}

export async function untilMerged(cluster: RealCluster, ...nodes: string[]) {
  const layers = () => nodes.flatMap((node) => filesOf(cluster, node)).filter(({ isLayer }) => isLayer);
  await expect.poll(layers, { timeout: 120_000 }).toEqual([]);
}
