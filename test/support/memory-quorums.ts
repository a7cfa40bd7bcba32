import { Distconf } from '../../src/distconf/distconf.js';
import { Quorum, WITNESS } from '../../src/distconf/quorum.js';
import { Quorums } from '../../src/distconf/quorums.js';
import { systemClock } from '../../src/runtime/clock.js';
import { Fault } from '../../src/runtime/fault.js';
import { systemRandom } from '../../src/runtime/random.js';

export class MemoryEtcd {
  readonly values = new Map();
  down = false;
  beforeWrite: (transaction) => unknown = () => {};
  #revision = 0n;

  async get(key) {
    if (this.down) throw new Fault('UNREACHABLE', 'down');
    return this.values.get(key) ?? { value: null, revision: 0n };
  }

  async list({ from, to }) {
    const keys = [...this.values.keys()].filter((key) => key >= from && key < to);
    return Promise.all(keys.sort().map(async (key) => (await this.get(key)).value));
  }

  async transact(transaction) {
    const { guard, puts, remove } = transaction;
    await this.beforeWrite(transaction);
    if (this.down) throw new Fault('UNREACHABLE', 'down');
    if ((this.values.get(guard.key)?.revision ?? 0n) !== guard.revision) return false;
    for (const key of this.values.keys()) if (remove && key >= remove.from && key < remove.to) this.values.delete(key);
    for (const [key, value] of puts) this.values.set(key, { value, revision: ++this.#revision });
    return true;
  }

  watch() {}
  close() {}
}

/** The real commit protocol over quorums in memory, with every node healthy. */
export async function memoryDistconf(spec) {
  const names = spec.piles.map(({ name }) => name);
  const etcd = Object.fromEntries([...names, 'witness'].map((name) => [name, new MemoryEtcd()]));
  const quorums = new Quorums(
    names.map((name) => new Quorum(name, etcd[name], systemClock)),
    systemClock,
    () => new Quorum(WITNESS, etcd.witness, systemClock),
  );
  quorums.useWitness(spec.witness?.etcd);
  const distconf = new Distconf(quorums, systemClock, systemRandom);
  const author = { actor: 'test', reason: 'test' };
  const { config } = await distconf.create(spec, author, 1000);
  const stores = new Map(config.nodes.map(({ name }) => [name, { storeId: name, empty: true }]));
  const change = async (operation, more = {}) =>
    (await distconf.change({ ...author, operation, stores: () => stores, timeoutMs: 0, ...more })).config;
  return { etcd, quorums, distconf, stores, change, first: config };
}
