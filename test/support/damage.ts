import { closeSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import type { RealCluster } from './real-cluster.js';

export const storeOf = (cluster: RealCluster, node: string) => join(cluster.node(node).dataDir, 'store');
export const logOf = (cluster: RealCluster, node: string) =>
  readFileSync(join(cluster.dir, 'logs', `${node}.log`), 'utf8');

/** Null once the node has stopped. */
export const pidOf = async (cluster: RealCluster, node: string) =>
  (await cluster.cli('dev status')).piles.flatMap(({ nodes }) => nodes).find(({ name }) => name === node).pid;

/** Flips one bit of a file in place, at the offset that `find` picks from its bytes. */
export function flipIn(path: string, find: (bytes: Buffer) => number, bit = 0) {
  const bytes = readFileSync(path);
  const at = find(bytes);
  if (!(at in bytes)) throw new Error(`${path} has no byte ${at}.`);
  const fd = openSync(path, 'r+');
  writeSync(fd, Buffer.from([bytes[at] ^ (1 << bit)]), 0, 1, at);
  closeSync(fd);
}
