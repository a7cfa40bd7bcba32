import { randomBytes, randomInt } from 'node:crypto';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { parse, stringify } from 'yaml';
import { FUA, NbdClient, READ, WRITE } from './nbd-client.js';
import type { RealCluster } from './real-cluster.js';

export const readFile = (path: string) => parse(readFileSync(path, 'utf8'));

export function rewrite(cluster: RealCluster, edit: (file) => unknown) {
  const file = readFile(cluster.config);
  edit(file);
  writeFileSync(cluster.config, stringify(file));
}

export const pileIn = (file, name: string) => file.piles.find((pile) => pile.name === name);

export const dropPile = (cluster: RealCluster, name: string) =>
  rewrite(cluster, (file) => (file.piles = file.piles.filter((pile) => pile.name !== name)));

/** A copy of the cluster file as it is now. */
export function keepFile(cluster: RealCluster, name = 'old.yaml') {
  copyFileSync(cluster.config, join(cluster.dir, name));
  return join(cluster.dir, name);
}

const BLOCK_BYTES = 4096;
const BLOCKS = 40;
/** The blocks lie in three regions. */
const offsetOf = (block: number) => block * 4 * 2 ** 20;

/** A client of the volume `disk`, which writes and reads through one node at a time, and remembers what each block may hold. */
export class VolumeLoad {
  readonly failures: string[] = [];
  acknowledged = 0;
  readonly #possible = new Map<number, Buffer[]>();
  #loop = Promise.resolve();
  #running = false;

  constructor(private readonly cluster: RealCluster) {
    onTestFinished(() => void (this.#running = false));
  }

  async start(node: string) {
    await this.stop();
    this.#running = true;
    this.#loop = (async () => {
      for (let client: NbdClient | undefined; this.#running; await sleep(20)) {
        try {
          await this.#step((client ??= await this.#open(node)), randomInt(BLOCKS));
        } catch (error) {
          this.failures.push(`${node}: ${error}`);
          client = undefined;
        }
      }
    })();
    await this.progress();
  }

  async progress(count = 10) {
    const target = this.acknowledged + count;
    await expect.poll(() => this.acknowledged).toBeGreaterThan(target);
  }

  async stop() {
    this.#running = false;
    await this.#loop;
  }

  async verify(node: string) {
    const client = await this.#open(node);
    for (const block of this.#possible.keys()) await this.#check(client, block);
    expect(this.failures.filter((failure) => failure.includes('wrong data'))).toEqual([]);
  }

  #open(node: string) {
    return NbdClient.open(this.cluster.node(node).nbd, 'disk');
  }

  #valuesOf(block: number) {
    return this.#possible.get(block) ?? [Buffer.alloc(BLOCK_BYTES)];
  }

  async #check(client: NbdClient, block: number) {
    const found = await client.must(READ, offsetOf(block), BLOCK_BYTES);
    if (!this.#valuesOf(block).some((value) => value.equals(found))) throw new Error(`wrong data in block ${block}`);
  }

  async #step(client: NbdClient, block: number) {
    await this.#check(client, block);
    const value = randomBytes(BLOCK_BYTES);
    this.#possible.set(block, [...this.#valuesOf(block), value]);
    await client.must(WRITE, offsetOf(block), value, FUA);
    this.#possible.set(block, [value]);
    this.acknowledged += 1;
  }
}
