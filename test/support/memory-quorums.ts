import { Distconf } from '../../src/distconf/distconf.js';
import { EtcdQuorum, WITNESS } from '../../src/distconf/quorum.js';
import { EtcdQuorums } from '../../src/distconf/quorums.js';
import { systemClock } from '../../src/runtime/clock.js';
import { Fault } from '../../src/runtime/fault.js';
import { systemRandom } from '../../src/runtime/random.js';
import { EtcdKeys } from './memory-stores.js';

class MemoryEtcd extends EtcdKeys {
  down = false;
  beforeWrite: (transaction) => unknown = () => {};

  async get(key) {
    this.#requireUp();
    return super.get(key);
  }

  async list(range) {
    this.#requireUp();
    return super.list(range);
  }

  async transact(transaction) {
    await this.beforeWrite(transaction);
    this.#requireUp();
    return super.transact(transaction);
  }

  #requireUp() {
    if (this.down) throw new Fault('UNREACHABLE', 'no answer');
  }

  watch() {}
  close() {}
}

/** The real commit protocol over quorums in memory, with every node healthy. */
export async function memoryDistconf(spec) {
  const names = spec.piles.map(({ name }) => name);
  const etcd = Object.fromEntries([...names, 'witness'].map((name) => [name, new MemoryEtcd()]));
  const quorums = new EtcdQuorums(
    spec,
    systemClock,
    (name) => new EtcdQuorum(name, (etcd[name === WITNESS ? 'witness' : name] ??= new MemoryEtcd()), systemClock),
  );
  const distconf = new Distconf(quorums, systemClock, systemRandom);
  const author = { actor: 'test', reason: 'test' };
  const { config } = await distconf.create(spec, author, 1000);
  const stores = new Map(config.nodes.map(({ name }) => [name, { storeId: name, empty: true, level: config.level }]));
  const change = async (operation, more = {}) =>
    (await distconf.change({ ...author, operation, stores: () => stores, timeoutMs: 0, ...more })).config;
  return { etcd, quorums, distconf, stores, change, first: config };
}
