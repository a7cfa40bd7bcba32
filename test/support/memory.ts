import { onTestFinished } from 'vitest';
import { parseClusterFile } from '../../src/config/cluster-file.js';
import { Engine } from '../../src/disk/engine/engine.js';
import { SCHEMES } from '../../src/piles/redundancy.js';
import { systemClock } from '../../src/runtime/clock.js';
import { systemRandom } from '../../src/runtime/random.js';
import { childRuntime } from '../../src/runtime/runtime.js';
import { MemoryFolder, MemoryIndex } from './memory-stores.js';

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

/** A journal's folder with its index. */
export class MemoryStorage extends MemoryFolder {
  readonly volumes = new MemoryFolder();
  index = new MemoryIndex();

  open(runtime = testRuntime()) {
    return Engine.open(runtime, { storeId: 'unit', folder: this.folder(), index: this.index.open() });
  }
}
