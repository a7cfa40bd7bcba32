import { hash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { checkVersions } from './checker.js';
import { anyNodeOf, onNode } from './sim-port.js';
import { BUCKETS, contentOf, valueIn, Workload } from './workload.js';

const LOCKED = 'kept';
const KEYS = ['p', 'q'];
const ALL = { delimiter: '', after: '', afterId: '', limit: 1000 };
/** With negative days, the third version beneath the current one is due at once. */
const LIFECYCLE = [{ id: 'old', enabled: true, prefix: '', tags: [], olderDays: -2, olderKept: 2 }];

/**
 * The usual workload, while its second bucket gets versioning, loses it, and has its old versions expired. More clients
 * make, hold and erase versions in a bucket with object lock. They send rival requests to one node at the same instant,
 * so that one is decided while the other is still on its way into the log.
 */
export class VersionWorkload extends Workload {
  #histories = new Map(KEYS.map((key) => [key, []]));
  /** By value, the id of each version that a client has seen. */
  #ids = new Map();
  #values = new Map();
  #count = 0;
  #running = true;
  #ready;

  constructor(world, ...rest) {
    super(...rest);
    this.world = world;
  }

  start() {
    super.start();
    this.#ready = this.#prepare();
    const loop = async (step, longestMs) => {
      await this.#ready;
      while (this.#running) await step().then(() => this.port.sleep(this.dice.between(1, longestMs)));
    };
    this.ended = Promise.all([
      this.ended,
      ...KEYS.map(() => loop(() => this.#versionStep(), this.pauseMs[1])),
      loop(() => this.#rivalPuts(), 3000),
      loop(() => this.#configure(), 8000),
    ]);
  }

  stop() {
    this.#running = false;
    return super.stop();
  }

  async readAll() {
    for (const key of (await this.#ready) ? KEYS : []) {
      for (const value of await this.must(() => this.#list(key))) await this.must(() => this.#get(key, value));
    }
    return super.readAll();
  }

  check(faults) {
    return [...this.#histories.values()].map(checkVersions).find(Boolean) ?? super.check(faults);
  }

  /** Gives undefined if the outcome is unknown, or the format level too low. */
  #try(work) {
    return onNode(this.world, anyNodeOf(this.world), work).catch((error) => {
      if (error.fatal && !['REFUSED', 'INVALID'].includes(error.code)) throw error;
    });
  }

  /** Returns whether the bucket was made before the clients stopped. */
  async #prepare() {
    const create = async ({ objects }) => {
      objects.requireLevel('Object lock');
      await objects.createBucket(LOCKED);
      return objects.configure(LOCKED, { versioning: 'Enabled', lock: { retention: null } });
    };
    while (this.#running) {
      if ((await this.#try(create)) === 'done') return true;
      await this.port.sleep(200);
    }
    return false;
  }

  #configure() {
    const versioning = this.dice.pick(['Enabled', 'Enabled', 'Suspended']);
    return this.#try(({ objects }) => objects.configure(BUCKETS[1], { versioning, lifecycle: LIFECYCLE }));
  }

  #rivalPuts() {
    const { dice } = this;
    const [bucket, key] = [dice.pick(BUCKETS), 'z'];
    const put = () => this.write(bucket, key, `r${++this.#count}`, 'absent');
    return this.write(bucket, key, null, null).then(() => Promise.all([put(), put()]));
  }

  #versionStep() {
    const { dice } = this;
    const [key, node] = [dice.pick(KEYS), anyNodeOf(this.world)];
    const seen = this.#histories.get(key).findLast(({ kind, result }) => kind === 'versions' && result !== 'unknown');
    const value = dice.pick(seen?.result ?? []);
    if (!value) return dice.chance(0.5) ? this.#put(key) : this.#list(key);
    const [hold, erase] = [(held) => this.#hold(key, value, held, node), () => this.#erase(key, value, node)];
    return dice.weighted([
      [seen.result.length < 5 ? 4 : 0, () => this.#put(key)],
      [3, () => this.#list(key)],
      [2, () => this.#get(key, value)],
      [2, () => this.#get(key)],
      [2, () => hold(false)],
      [2, erase],
      [2, () => Promise.all([hold(true), erase()])],
    ])();
  }

  #call(key, operation, work, node = anyNodeOf(this.world)) {
    return this.record(this.#histories.get(key), operation, () =>
      onNode(this.world, node, async ({ objects }) => work(await objects.bucket(LOCKED))),
    );
  }

  #see(value, id) {
    if ((this.#ids.get(value) ?? id) !== id) throw Object.assign(new Error(`${value} has two ids`), { code: 'TWICE' });
    this.#ids.set(value, id);
    return value;
  }

  #put(key) {
    const [value, held] = [`k${++this.#count}`, this.dice.chance(0.2)];
    const headers = [['x-amz-meta-padding', 'p'.repeat(this.dice.pick([1, 1000, 7000]))]];
    const source = { pieces: contentOf(value, 100), chunksInFlight: 2, finish: () => headers };
    this.#values.set(hash('md5', source.pieces), value);
    return this.#call(key, { kind: 'write', key: value, value: held ? 'held' : 'free' }, async (bucket) => {
      const { outcome, versionId } = await bucket.put(key, source, null, { held });
      this.#see(value, versionId);
      return outcome;
    });
  }

  #hold(key, value, held, node) {
    const request = { key, version: this.#ids.get(value), labels: { held }, bypass: false };
    return this.#call(
      key,
      { kind: 'write', key: value, value: held ? 'held' : 'free', condition: 'present' },
      async ({ tablet }) => (await tablet.label(request)).outcome.replace('version', 'key'),
      node,
    );
  }

  #erase(key, value, node) {
    const request = { key, version: this.#ids.get(value), condition: null, bypass: true };
    return this.#call(
      key,
      { kind: 'write', key: value, value: null, condition: 'unheld' },
      async ({ tablet }) => {
        const { outcome } = await tablet.erase(request);
        if (outcome === 'locked') this.world.count('a delete that a lock refused');
        return outcome;
      },
      node,
    );
  }

  /** Gives whether a version is held, or without one the value of the current version. */
  #get(key, value) {
    return this.#call(key, value ? { kind: 'get', key: value } : { kind: 'current' }, async (bucket) => {
      const found = await bucket.tablet.find({ key, version: this.#ids.get(value), read: true });
      if (!found.object) return null;
      const read = valueIn(await buffer(bucket.downloadOf(key, found).read(0, found.object.sizeBytes, 2)));
      return read !== value ? read : found.object.held ? 'held' : 'free';
    });
  }

  #list(key) {
    return this.#call(key, { kind: 'versions' }, async ({ tablet }) =>
      (await tablet.versions({ ...ALL, prefix: key })).versions.map(({ etag, versionId }) =>
        this.#see(this.#values.get(etag), versionId),
      ),
    );
  }
}
