import { stub } from '../../dist/interconnect/rpc.js';
import { Fault } from '../../dist/runtime/fault.js';
import { Snapshots } from '../../dist/volumes/client/snapshots.js';
import { anyNodeOf, onNode } from './sim-port.js';
import { BLOCK_BYTES, BLOCKS as WORKLOAD_BLOCKS, contentOf, valueIn, VOLUME, Workload } from './workload.js';

/** Two volumes that one client writes to in turn, as a database does with its log and its tables. */
export const PAIR = ['left', 'right'];
/** In two chunks of one region, far into it, in another region and in another row. */
const BLOCKS = [0, 1, 256, 9000, 2 ** 14, 2 ** 18];
export const blocksOf = (volume) => (volume === VOLUME.name ? WORKLOAD_BLOCKS.flat() : BLOCKS);
const [MOST_SNAPSHOTS, KEPT] = [7, 2];
const broken = (what) => Object.assign(new Error(`A promise is broken: ${what}`), { fatal: true });

/**
 * The usual workload, with snapshots that come and go on its volume and on the pair. A snapshot never changes, and one
 * of the pair is a state that the client has passed through while it was taken. The client holds the pair, so that no
 * write of unknown outcome lands late.
 */
export class SnapshotWorkload extends Workload {
  /** By `VOLUME@NAME`: those that were seen, and that nobody has begun to delete. */
  snapshots = new Map();
  /** What the pair holds after each write. The last may be under way. */
  #states = [Object.fromEntries(PAIR.map((volume) => [volume, BLOCKS.map(() => null)]))];
  #acknowledged = 0;
  /** When the last flush began that reported no loss. */
  #flushedMs = 0;
  #held = {};
  #joint = [];
  #touched = new Set();
  #rollbacks = [];
  #taking = Promise.resolve();
  #count = 0;
  #running = true;

  constructor(world, ...rest) {
    super(...rest);
    this.world = world;
  }

  start() {
    super.start();
    const loop = async (step, longestMs) => {
      while (this.#running) await step().then(() => this.port.sleep(this.dice.between(1, longestMs)));
    };
    this.ended = Promise.all([
      this.ended,
      this.dice.chance(0.5) &&
        this.#try((node) => node.snapshots.schedule(VOLUME.name, { everyMs: 2000, keep: KEPT }, true)),
      loop(() => this.#clientStep(), this.dice.pick([20, 200])),
      loop(() => this.#operatorStep(), this.dice.pick([300, 1500])),
      loop(() => this.#readerStep(), 600),
    ]);
  }

  stop() {
    this.#running = false;
    return super.stop();
  }

  async readAll() {
    await this.#must((node) => node.snapshots.schedule(VOLUME.name, null, true));
    await this.#flushAndRead();
    const { snapshots } = await this.#must((node) => node.snapshots.list(null));
    const listed = snapshots.map(({ volume, name }) => `${volume}@${name}`);
    for (const name of this.#joint.filter((one) => !this.#touched.has(one)))
      if (listed.includes(`left@${name}`) !== listed.includes(`right@${name}`))
        throw broken(`only one volume has the joint snapshot ${name}`);
    for (const name of [...this.snapshots.keys()]) while (!(await this.#check(name))) await this.port.sleep(200);
    return super.readAll();
  }

  /** Gives undefined if the outcome is unknown, or the request is refused. */
  #try(work, node = anyNodeOf(this.world)) {
    return onNode(this.world, node, work).catch((error) => {
      if (error.fatal && !['REFUSED', 'RACE', 'FENCED'].includes(error.code)) throw error;
    });
  }

  async #must(work) {
    for (;;) {
      const result = await this.#try(work);
      if (result !== undefined) return result;
      await this.port.sleep(100);
    }
  }

  /** Like `#try`, on a connection that is closed once its node is stranded, as the NBD server's are. */
  async #connected(node, closed, work) {
    const { scheduler } = this.world;
    const look = () =>
      node.process?.running && node.storageNode?.gate.stranded()
        ? closed.abort()
        : (cancel = scheduler.after(1000, look));
    let cancel = scheduler.after(1000, look);
    return this.#try(work, node).finally(() => cancel());
  }

  async #onHeld(volume, work) {
    for (; ; await this.port.sleep(50)) {
      if (!this.#held[volume]) {
        const [node, closed] = [anyNodeOf(this.world), new AbortController()];
        const claim = { holder: 'client', force: false };
        const opened = await this.#connected(node, closed, ({ opener }) => opener.hold(volume, claim, closed.signal));
        if (!opened) continue;
        this.#held[volume] = { node, closed, opened };
      }
      const { node, closed, opened } = this.#held[volume];
      const result = await this.#connected(node, closed, async () => [await work(opened)]);
      if (result) return result[0];
      closed.abort();
      this.#held[volume] = null;
    }
  }

  #read(device, blocks) {
    return Promise.all(
      blocks.map(async (block) => valueIn(Buffer.concat(await device.read(block * BLOCK_BYTES, BLOCK_BYTES)))),
    );
  }

  #send(volume, at, value, sync) {
    const offset = BLOCKS[at] * BLOCK_BYTES;
    const asZeros = this.dice.chance(0.3);
    return this.#onHeld(volume, ({ volume: device }) =>
      value
        ? device.write(offset, contentOf(value, BLOCK_BYTES), sync)
        : device.zero(offset, BLOCK_BYTES, sync, asZeros),
    );
  }

  async #clientStep() {
    const { dice } = this;
    if (dice.chance(0.03)) return this.#rollBack(dice.pick(PAIR));
    if (dice.chance(0.15)) return this.#flushAndRead();
    const [volume, at] = [PAIR[this.#states.length % 2], dice.below(BLOCKS.length)];
    const [value, last] = [dice.chance(0.2) ? null : `p${++this.#count}`, this.#states.at(-1)];
    this.#states.push({ ...last, [volume]: last[volume].with(at, value) });
    await this.#send(volume, at, value, dice.chance(0.2));
    this.#acknowledged = this.#states.length - 1;
  }

  /** Writes that a flush reports as lost are sent again. */
  async #flushAndRead() {
    const [atMs, state] = [this.port.nowMs(), this.#states.at(-1)];
    for (const volume of PAIR) {
      while (!(await this.#onHeld(volume, (opened) => opened.volume.flush())))
        for (const [at, value] of state[volume].entries()) await this.#send(volume, at, value, false);
      const found = await this.#onHeld(volume, (opened) => this.#read(opened.volume, BLOCKS));
      if (String(found) !== String(state[volume])) throw broken(`${volume} holds ${found}, not ${state[volume]}`);
    }
    this.#flushedMs = atMs;
  }

  /** A rollback of unknown outcome may land during any later one. */
  async #rollBack(volume) {
    const [name, pinned] = this.dice.pick([...this.snapshots].filter(([one]) => one.startsWith(`${volume}@`))) ?? [];
    if (!pinned?.values) return;
    await this.#flushAndRead();
    const taking = this.#taking;
    let done;
    this.#taking = new Promise((resolve) => (done = resolve));
    await taking;
    const before = this.#states.at(-1);
    await this.#onHeld(volume, ({ hold }) => hold.release());
    this.#held[volume].closed.abort();
    this.#held[volume] = null;
    const result = await this.#tryDeleted(name, (node) =>
      node.snapshots.rollBack({ volume, name: name.split('@')[1] }, true),
    );
    if (!result) this.#rollbacks.push(`${volume} ${pinned.values}`);
    const found = await this.#onHeld(volume, (opened) => this.#read(opened.volume, BLOCKS));
    const expected = result ? pinned.values : before[volume];
    if (String(found) !== String(expected) && !this.#rollbacks.includes(`${volume} ${found}`))
      throw broken(`after a rollback to ${name}, ${volume} holds ${found}, not ${expected}`);
    if (result?.changed) this.world.count('a rollback');
    this.#acknowledged = this.#states.push({ ...before, [volume]: found }) - 1;
    done();
  }

  /** Like `#try`, for a snapshot that may be deleted meanwhile. */
  #tryDeleted(name, work, attempt = (inner) => this.#try(inner)) {
    return attempt(work).catch((error) => {
      if (!['USAGE', 'DELETED'].includes(error.code)) throw error;
      if ([name].flat().every((one) => this.snapshots.has(one))) throw broken(`${name} is gone: ${error.message}`);
    });
  }

  #operatorStep() {
    const { dice } = this;
    const name = dice.pick([...this.snapshots.keys()]);
    return dice.weighted([
      [
        this.snapshots.size < MOST_SNAPSHOTS ? 5 : 0,
        () => this.#take(dice.pick([PAIR, PAIR, ['left'], [VOLUME.name]])),
      ],
      [name ? 4 : 0, () => this.#delete(name)],
      [name ? 1 : 0, () => this.#clone(name)],
    ])();
  }

  /** A node's snapshots, but each step towards a volume may come late, and the taker may give up before the last. */
  #falteringOn({ runtime, snapshots: { directory }, volumes }) {
    const { dice, port } = this;
    const open = (record, ...rest) =>
      stub(async (method, request) => {
        if (method === 'freeze' && dice.chance(0.3)) await port.sleep(dice.between(1, 700));
        if (method === 'conclude' && dice.chance(0.15)) throw new Fault('TIMEOUT', 'the taker gives up');
        return directory.router.open(record, ...rest)[method](request);
      });
    return new Snapshots(runtime, Object.create(directory, { router: { value: { open } } }), volumes, () => {});
  }

  async #take(volumes) {
    const taking = this.#taking;
    const name = `s${++this.#count}`;
    const work = async () => {
      const [first, sinceMs] = [this.#acknowledged, this.#flushedMs];
      if (volumes.length > 1) this.#joint.push(name);
      const taken = await this.#try((node) => this.#falteringOn(node).create(volumes, name, true));
      // Unflushed writes that a power loss has taken are missing from the volume too.
      const isExact = volumes[0] !== VOLUME.name && !this.world.powerLossesMs.some((atMs) => atMs >= sinceMs);
      const group = { volumes, name, states: isExact ? this.#states.slice(first) : null };
      for (const volume of taken ? volumes : []) this.snapshots.set(`${volume}@${name}`, { group, values: null });
      if (taken) this.world.count(volumes.length > 1 ? 'a joint snapshot' : 'a snapshot');
      return taken;
    };
    if (!(await (this.#taking = taking.then(work)))) return;
    for (const volume of volumes) await this.#check(`${volume}@${name}`);
  }

  async #delete(snapshot) {
    const [volume, name] = snapshot.split('@');
    this.snapshots.delete(snapshot);
    this.#touched.add(name);
    await this.#must((node) => node.snapshots.remove({ volume, name }, true));
  }

  async #clone(snapshot) {
    const [[volume, name], clone] = [snapshot.split('@'), `x${++this.#count}`];
    const { values } = this.snapshots.get(snapshot);
    if (!values) return;
    while ((await this.#must((node) => node.snapshots.clone({ volume, name }, clone, undefined, true))).cloning)
      await this.port.sleep(300);
    for (let found; !found; await this.port.sleep(50)) {
      found = await this.#open(clone, (opened) => this.#read(opened.volume, blocksOf(volume)));
      if (found && String(found) !== String(values))
        throw broken(`the clone of ${snapshot} holds ${found}, not ${values}`);
    }
    this.world.count('a clone');
    await this.#must((node) => node.volumes.remove(clone));
  }

  #open(name, work) {
    const [node, closed] = [anyNodeOf(this.world), new AbortController()];
    return this.#connected(node, closed, async ({ opener }) => work(await opener.open(name, closed.signal)));
  }

  async #readerStep() {
    const names = [...this.snapshots.keys()];
    const name = this.dice.pick(names);
    if (!name || !(await this.#check(name))) return;
    const volume = name.split('@')[0];
    await this.#checkChanges(name, this.dice.pick(names.filter((other) => other.startsWith(`${volume}@`))));
  }

  /** Returns whether the snapshot could be read. */
  async #check(name) {
    const pinned = this.snapshots.get(name);
    const read = (opened) => this.#read(opened.volume, blocksOf(name.split('@')[0]));
    const found = await this.#tryDeleted(name, read, (work) => this.#open(name, work));
    if (!found || !pinned) return !this.snapshots.has(name);
    if (String(found) !== String((pinned.values ??= found)))
      throw broken(`${name} held ${pinned.values}, and now ${found}`);
    if (found.some((value) => value && !/^[bp]\d+$/.test(value))) throw broken(`${name} holds ${found}`);
    const { group } = pinned;
    group.states &&= group.states.filter((state) => String(state[name.split('@')[0]]) === String(found));
    if (group.states?.length === 0) throw broken(`${name} holds ${found}, which the client has not passed through`);
    return true;
  }

  async #checkChanges(name, other) {
    const [own, others] = [name, other].map((one) => this.snapshots.get(one)?.values);
    if (!own || !others) return;
    const look = async ({ volume, others: ids }) => {
      const since = ids.get(other.split('@')[1])?.id;
      for (const [at, block] of since ? blocksOf(name.split('@')[0]).entries() : []) {
        if (own[at] === others[at] && !own[at]) continue;
        const [[changed], [stored]] = await Promise.all(
          [since, undefined].map((id) => volume.map(block * BLOCK_BYTES, BLOCK_BYTES, id)),
        );
        if (changed.hole && own[at] !== others[at])
          throw broken(`block ${block} passes for the same in ${other} and ${name}`);
        if (stored.hole && own[at]) throw broken(`block ${block} of ${name} passes for a hole`);
      }
    };
    await this.#tryDeleted([name, other], look, (work) => this.#open(name, work));
  }
}
