import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { FLUSH, NbdClient, READ, WRITE } from './nbd-client.js';
import { type RealCluster, scratch } from './real-cluster.js';
import { succeeds } from './volumes.js';

/** A copy of a folder as a snapshot of its drive would take it, and what puts it back. */
export async function backUp(cluster: RealCluster, selection: object, folder: string) {
  const copy = join(scratch(), 'copy');
  await cluster.signal(selection, 'SIGSTOP');
  await succeeds('cp', '-a', folder, copy);
  await cluster.signal(selection, 'SIGCONT');
  const restore = async () => {
    await cluster.kill(selection);
    rmSync(folder, { recursive: true });
    await succeeds('cp', '-a', copy, folder);
  };
  return Object.assign(restore, { copy });
}

export const backUpNode = (cluster: RealCluster, node: string) => backUp(cluster, { node }, cluster.node(node).dataDir);

export function zeroJournalTail(cluster: RealCluster, node: string) {
  const store = join(cluster.node(node).dataDir, 'store');
  const newest = join(
    store,
    readdirSync(store)
      .filter((name) => /^[0-9a-f]+\.log$/.test(name))
      .sort()
      .at(-1),
  );
  const bytes = readFileSync(newest);
  writeFileSync(newest, bytes.fill(0, Math.max(0, bytes.length - 4096)));
}

/** Acknowledged objects, and flushed blocks of the volume `disk`. */
export class Written {
  readonly objects = new Map<string, Buffer>();
  readonly blocks = new Map<number, Buffer>();

  constructor(private readonly cluster: RealCluster) {}

  async put(node: string, count = 20) {
    for (let left = count; left > 0; left--) {
      const [path, body] = [`/test/object-${this.objects.size}`, randomBytes(2000)];
      expect((await this.cluster.s3(node, 'PUT', path, body)).status).toBe(200);
      this.objects.set(path, body);
    }
  }

  async write(node: string, offset = 4096 * this.blocks.size) {
    const disk = await NbdClient.open(this.cluster.node(node).nbd, 'disk');
    await disk.must(WRITE, offset, this.blocks.set(offset, randomBytes(4096)).get(offset));
    await disk.must(FLUSH, 0, 0);
  }

  async verify(node: string) {
    for (const [path, body] of this.objects)
      expect((await this.cluster.s3(node, 'GET', path)).body.equals(body), path).toBe(true);
    const disk = this.blocks.size > 0 && (await NbdClient.open(this.cluster.node(node).nbd, 'disk'));
    for (const [offset, bytes] of this.blocks)
      expect((await disk.must(READ, offset, 4096)).equals(bytes), `offset ${offset}`).toBe(true);
  }
}
