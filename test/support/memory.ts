import { onTestFinished } from 'vitest';
import { parseClusterFile } from '../../src/config/cluster-file.js';
import { Engine } from '../../src/disk/engine/engine.js';
import { SCHEMES } from '../../src/piles/redundancy.js';
import { systemClock } from '../../src/runtime/clock.js';
import { systemRandom } from '../../src/runtime/random.js';
import { childRuntime } from '../../src/runtime/runtime.js';

export function testRuntime(crash = (error: unknown) => void Promise.reject(error)) {
  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const runtime = childRuntime({
    clock: systemClock,
    random: systemRandom,
    log,
    signal: new AbortController().signal,
    crash,
  });
  onTestFinished(() => runtime.stop());
  return runtime;
}

/** A pile is `a`, with one node, or `a:mirror-3`, with one more than that needs. */
export function specOf(...described: string[]) {
  const piles = described.map((text) => {
    const [name, redundancy = 'none'] = text.split(':');
    const length = redundancy === 'none' ? 1 : SCHEMES[redundancy].width + 1;
    const nodes = Array.from({ length }, (_, index) => `${name}${index + 1}`).map((node) => ({
      name: node,
      dataDir: node,
      interconnect: `${node}.test:2`,
      s3: `${node}.test:3`,
      admin: `${node}.test:4`,
    }));
    return { name, redundancy, etcd: [`${name}.test:1`], nodes };
  });
  return parseClusterFile(Buffer.from(JSON.stringify({ version: 1, name: 'unit', piles })), 'unit.yaml');
}

/** A folder and an index that forget, at a power loss, whatever was not synced. */
export class MemoryStorage {
  files = new Map<string, { bytes: Buffer; synced: Buffer; named: boolean }>();
  failSync = false;
  readonly #index = new Map();

  /** Flips a bit wherever these bytes are stored. */
  rot(content: Buffer) {
    for (const { bytes } of this.files.values()) if (bytes.includes(content)) bytes[bytes.indexOf(content)] ^= 1;
  }

  losePower() {
    const named = [...this.files].filter(([, file]) => file.named);
    this.files = new Map(named.map(([name, file]) => [name, { ...file, bytes: file.synced }]));
  }

  open(runtime = testRuntime()) {
    const { files } = this;
    const entries = this.#index;
    const folder = {
      list: async () => [...files].map(([name, { bytes }]) => ({ name, sizeBytes: bytes.length })),
      remove: async (name) => void files.delete(name),
      sync: async () => files.forEach((file) => (file.named = true)),
      space: async () => ({ totalBytes: 64 << 20, freeBytes: 64 << 20 }),
      open: async (name) => {
        const file = files.get(name) ?? { bytes: Buffer.alloc(0), synced: Buffer.alloc(0), named: false };
        files.set(name, file);
        return {
          read: async (offset, length) => file.bytes.subarray(offset, offset + length),
          write: async (offset, parts) => void (file.bytes = Buffer.concat([file.bytes.subarray(0, offset), ...parts])),
          truncate: async (length) => void (file.bytes = file.bytes.subarray(0, length)),
          close: async () => {},
          sync: async () => {
            if (this.failSync) throw new Error('EIO');
            file.synced = file.bytes;
          },
        };
      },
    };
    const index = {
      get: (key) => entries.get(key),
      scan(start, end) {
        const keys = [...entries.keys()]
          .filter((key) => (start < end ? key >= start && key < end : key <= start && key > end))
          .sort();
        return (start < end ? keys : keys.reverse()).map((key) => [key, entries.get(key)]);
      },
      async write(mutations) {
        for (const [key, entry] of mutations) void (entry ? entries.set(key, entry) : entries.delete(key));
      },
      close: async () => {},
    };
    return Engine.open(runtime, { storeId: 'unit', folder, index });
  }
}
