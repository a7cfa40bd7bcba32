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

const PAGE_BYTES = 4096;

/** A sparse file that forgets, at a power loss, whatever was not synced. Pages are replaced, never changed. */
class MemoryFile {
  pages = new Map<number, Buffer>();
  length = 0;
  synced = { pages: new Map<number, Buffer>(), length: 0 };
  named = false;

  get bytes() {
    return this.read(0, this.length);
  }

  read(offset: number, length: number) {
    const bytes = Buffer.alloc(Math.max(0, Math.min(length, this.length - offset)));
    for (let at = offset - (offset % PAGE_BYTES); at < offset + bytes.length; at += PAGE_BYTES)
      this.pages.get(at)?.copy(bytes, Math.max(0, at - offset), Math.max(0, offset - at));
    return bytes;
  }

  write(offset: number, bytes: Buffer) {
    for (let at = offset - (offset % PAGE_BYTES); at < offset + bytes.length; at += PAGE_BYTES) {
      const page = Buffer.from(this.pages.get(at) ?? Buffer.alloc(PAGE_BYTES));
      bytes.copy(page, Math.max(0, offset - at), Math.max(0, at - offset));
      this.pages.set(at, page);
    }
    this.length = Math.max(this.length, offset + bytes.length);
  }

  punch(offset: number, length: number) {
    for (const at of this.pages.keys()) if (at >= offset && at < offset + length) this.pages.delete(at);
  }

  truncate(length: number) {
    this.write(length, Buffer.alloc(PAGE_BYTES));
    this.punch(length, Infinity);
    this.length = length;
  }

  sync() {
    this.synced = { pages: new Map(this.pages), length: this.length };
  }
}

export class MemoryFolder {
  files = new Map<string, MemoryFile>();
  failSync = false;
  failWrites = false;
  /** Handles from before a power loss do nothing. */
  #life = 0;

  /** Each page that was not synced stays if `survives` says so. */
  losePower(survives = () => false) {
    this.#life += 1;
    for (const [name, file] of this.files) {
      if (!file.named) this.files.delete(name);
      const kept = [...file.pages].filter(([at, page]) => file.synced.pages.get(at) !== page && survives());
      file.pages = new Map([...file.synced.pages, ...kept]);
      if (kept.length === 0) file.length = file.synced.length;
      file.sync();
    }
  }

  /** Flips a bit wherever these bytes are stored. */
  rot(content: Buffer) {
    for (const file of this.files.values()) {
      const at = file.bytes.indexOf(content);
      if (at >= 0) file.write(at, Buffer.from([content[0] ^ 1]));
    }
  }

  folder() {
    const { files } = this;
    const life = this.#life;
    const alive =
      (work) =>
      async (...args) =>
        life === this.#life ? work(...args) : new Promise(() => {});
    const unless = (fails: boolean) => {
      if (fails) throw new Error('EIO');
    };
    return {
      list: async () => [...files].map(([name, file]) => ({ name, sizeBytes: file.length, allocatedBytes: 0 })),
      remove: alive((name) => void files.delete(name)),
      sync: alive(() => files.forEach((file) => (file.named = true))),
      space: async () => ({ totalBytes: 64 << 20, freeBytes: 64 << 20 }),
      open: alive((name, mustExist) => {
        if (mustExist && !files.has(name)) throw Object.assign(new Error('no such file'), { code: 'ENOENT' });
        const file = files.get(name) ?? new MemoryFile();
        files.set(name, file);
        return {
          read: async (offset, length) => file.read(offset, length),
          write: alive((offset, parts) => (unless(this.failWrites), file.write(offset, Buffer.concat(parts)))),
          truncate: alive((length) => file.truncate(length)),
          punch: alive((offset, length) => file.punch(offset, length)),
          allocatedBytes: async () => file.pages.size * PAGE_BYTES,
          close: async () => {},
          sync: alive(() => (unless(this.failSync), file.sync())),
        };
      }),
    };
  }
}

/** A journal's folder with its index. */
export class MemoryStorage extends MemoryFolder {
  readonly volumes = new MemoryFolder();
  readonly #index = new Map();

  open(runtime = testRuntime()) {
    const folder = this.folder();
    const entries = this.#index;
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
