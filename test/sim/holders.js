import { ERRNO } from '../../dist/frontends/nbd/protocol.js';
import { scheduling, unscheduling } from '../../dist/operator/changes/schedule.js';
import { checkBlocks } from './checker.js';
import { Process } from './scheduler.js';
import { simPort } from './sim-port.js';
import { attach, reconnecting } from './tenants.js';
import { BLOCK_BYTES, contentOf, valueIn, VOLUME } from './workload.js';

/** In two chunks of one region, and in another row. */
const BLOCKS = [0, 1, 256, 2 ** 18];
const MOST_TENANTS = 6;

/**
 * A workload of clients that hold the volume in turn. A tenant lets go, dies or is pushed out by the next, and one that
 * is pushed out keeps trying to write. So does a connection that holds nothing. From its first request on, a tenant
 * must see only its own writes, and no earlier tenant may be served again.
 */
export class Holders {
  /** No request of a tenant may fail, so this stays empty. */
  failures = [];
  #tenants = [];
  /** For each block: its last durable value, and all that were sent since. */
  #possible = new Map(BLOCKS.map((block) => [block, [null]]));
  #count = 0;
  #running = true;

  constructor(world, nemesis) {
    Object.assign(this, { world, nemesis, dice: world.dice, scheduler: world.scheduler });
  }

  get blocks() {
    return this.#tenants.map(({ history }) => history);
  }

  start() {
    this.ended = Promise.all([this.#rotate(), this.#intrude(), this.#cutClients(), this.#schedule()]);
  }

  async stop() {
    this.#running = false;
    await this.ended;
    await this.#tenants.at(-1).working;
    for (const { process } of this.#tenants.slice(0, -1)) process.kill();
  }

  async readAll() {
    const last = this.#tenants.at(-1);
    for (let attempt = 0; attempt < 2; attempt++) await this.#request(last, { kind: 'flush' });
    const values = await this.#request(last, { kind: 'read', blocks: BLOCKS });
    return new Map(BLOCKS.map((block, index) => [block, values[index]]));
  }

  check({ powerLossesMs, deathsMs }) {
    const breaches = this.#tenants.map(({ history, hidesLosses }) =>
      checkBlocks(history, hidesLosses ? { powerLossesMs: [], deathsMs: [] } : { powerLossesMs, deathsMs }),
    );
    return breaches.find(Boolean) ?? null;
  }

  async #rotate() {
    const { dice, scheduler } = this;
    await this.#moveIn(dice.chance(0.5) ? 'attach' : 'stock');
    while (this.#running && this.#tenants.length < MOST_TENANTS) {
      for (let waitMs = dice.between(300, 12_000); waitMs > 0 && this.#running; waitMs -= 300)
        await scheduler.sleep(300);
      const last = this.#tenants.at(-1);
      const kind = dice.pick(['attach', 'attach', 'stock']);
      const way = dice.pick(['lets go', 'dies', 'is pushed out', 'is pushed out']);
      this.world.say('tenants', `${last.holder} ${way}`);
      last.leaving = true;
      if (way === 'lets go') await last.working.then(() => last.process.unlessKilled(last.client.release));
      if (way !== 'is pushed out') last.process.kill();
      last.pushedOut = way === 'is pushed out';
      const restarts = kind === 'attach' && last.kind === 'attach' && way !== 'lets go' && dice.chance(0.4);
      await this.#moveIn(kind, restarts ? last.holder : undefined);
    }
  }

  /** Resolves once the tenant has taken the volume and read it. */
  async #moveIn(kind, holder = `h${++this.#count}`) {
    const { world, dice } = this;
    const process = new Process(this.scheduler, `${dice.pick(['a', 'b', 'x'])}-${holder}`);
    const tenant = { kind, holder, process, history: [], hidesLosses: kind === 'attach', unflushed: new Map() };
    const hold = { holder, force: true };
    tenant.client =
      kind === 'attach'
        ? attach(world, process, hold, () => (tenant.hidesLosses = false))
        : reconnecting(world, process, `${VOLUME.name}+${holder}`);
    tenant.client.ended.catch((error) => {
      if (!tenant.leaving || error.code !== 'REFUSED') world.fail(`The attach of ${holder} ended: ${error.message}`);
      world.count('an attach whose hold was broken');
    });
    world.say('tenants', `${holder} comes, through ${kind}`);
    this.newest = tenant;
    if (dice.chance(0.3)) this.scheduler.after(dice.between(5, 40), () => this.#cut(tenant));
    let ready = false;
    void tenant.client.ready.then(() => (ready = true));
    while (!ready) await (kind === 'stock' ? this.#detachOthers(holder) : this.scheduler.sleep(20));
    this.#tenants.push(tenant);

    // Whatever its forerunner left unflushed may be lost until now.
    await tenant.client.device.flush();
    const found = await this.#read(tenant, BLOCKS);
    for (const [index, block] of BLOCKS.entries()) {
      const [value, nowMs] = [found[index], this.scheduler.nowMs];
      if (!this.#possible.get(block).includes(value))
        throw new Error(
          `A promise is broken: ${holder} finds ${value} in block ${block}, not ${this.#possible.get(block)}`,
        );
      this.#possible.set(block, [value]);
      tenant.history.push({
        kind: 'write',
        blocks: [block],
        value,
        sync: true,
        result: 'done',
        startMs: nowMs,
        endMs: nowMs,
      });
    }
    tenant.working = this.#work(tenant);
    tenant.working.catch((error) => world.fail(error));
  }

  /** As an operator would, for a client that cannot force. */
  async #detachOthers(holder) {
    await this.scheduler.sleep(300);
    const { storageNode, process } = this.dice.pick([...this.world.nodes.values()]);
    if (!storageNode || storageNode.gate.refusal() !== null) return;
    const detach = async () => {
      const plan = await storageNode.volumes.detach(VOLUME.name, { forReal: false, expected: null });
      if (plan.changed && plan.holder !== holder)
        await storageNode.volumes.detach(VOLUME.name, { forReal: true, expected: plan.holder });
    };
    await process.unlessKilled(detach).catch(() => {});
  }

  async #work(tenant) {
    const { dice } = this;
    const [pauseMs, flushes] = [dice.pick([30, 300]), dice.pick([0.2, 1])];
    while ((this.#running && !tenant.leaving) || (tenant.pushedOut && !tenant.process.dead)) {
      const blocks = BLOCKS.filter(() => dice.chance(0.3));
      if (blocks.length === 0) blocks.push(dice.pick(BLOCKS));
      const value = dice.chance(0.1) ? null : `b${++this.#count}`;
      const operation = dice.weighted([
        [4, { kind: 'write', blocks, value, sync: dice.chance(0.15) }],
        [4, { kind: 'read', blocks }],
        [flushes, { kind: 'flush' }],
      ]);
      if ((await this.#request(tenant, operation)) === undefined) return;
      await this.scheduler.sleep(dice.between(1, pauseMs));
    }
  }

  /** Undefined if the tenant's process has ended. */
  async #request(tenant, operation) {
    const { world } = this;
    const { kind, blocks, value } = operation;
    const [startMs, superseded] = [this.scheduler.nowMs, this.#tenants.at(-1) !== tenant];
    if (kind === 'write' && !superseded) for (const block of blocks) this.#possible.get(block).push(value);
    const result = await tenant.process
      .unlessKilled(() => this.#perform(tenant, operation))
      .catch((error) => {
        if (error.errno === ERRNO.noSpace) return 'unknown';
        if (tenant.leaving && ['DIED', 'STOPPED'].includes(error.code)) return undefined;
        throw new Error(`${tenant.holder} got an error for ${JSON.stringify(operation)}: ${error.message}`);
      });
    if (result === undefined) return result;
    const entry = { ...operation, connection: tenant.holder, startMs, endMs: this.scheduler.nowMs, result };
    if (world.print) world.say('client', JSON.stringify(entry));
    if (superseded)
      throw new Error(`A promise is broken: a tenant was served after the next: ${JSON.stringify(entry)}`);
    tenant.history.push(entry);
    if (this.#tenants.at(-1) === tenant) this.#noteDurable(tenant, entry);
    return result;
  }

  async #perform(tenant, { kind, blocks, value, sync }) {
    const { device } = tenant.client;
    if (kind === 'flush') return (await device.flush()) ? 'done' : 'lost';
    if (kind === 'read') return this.#read(tenant, blocks);
    const writes = await Promise.allSettled(
      blocks.map((block) =>
        value
          ? device.write(block * BLOCK_BYTES, [contentOf(value, BLOCK_BYTES)], sync)
          : device.zero(block * BLOCK_BYTES, BLOCK_BYTES, sync, false),
      ),
    );
    for (const { reason } of writes) if (reason) throw reason;
    return 'done';
  }

  #read({ client: { device } }, blocks) {
    return Promise.all(
      blocks.map(async (block) => valueIn(Buffer.concat(await device.read(block * BLOCK_BYTES, BLOCK_BYTES)))),
    );
  }

  #noteDurable({ unflushed }, { kind, blocks, value, sync, result }) {
    if (kind === 'write')
      for (const block of blocks) result === 'done' ? unflushed.set(block, value) : unflushed.delete(block);
    const durable = result !== 'done' ? [] : kind === 'flush' ? [...unflushed.keys()] : sync ? blocks : [];
    for (const block of durable) this.#possible.set(block, [unflushed.get(block)]);
    if (kind === 'flush') unflushed.clear();
  }

  /** Connects without a holder's name, and writes once a tenant has come who had not set out by then. */
  async #intrude() {
    const port = simPort(this.world);
    while (this.#running) {
      const volume = await port.connect().catch((error) => (error.fatal ? Promise.reject(error) : null));
      const { newest } = this;
      do await this.scheduler.sleep(200);
      while (volume && this.#running && !this.#tenants.slice(0, -1).includes(newest));
      if (volume && this.#running)
        volume.write(0, contentOf('intruder', BLOCK_BYTES), true).catch(() => this.world.count('an intruder refused'));
    }
  }

  /** What a client sent into a cut link arrives when that is mended, however much it has sent elsewhere since. */
  async #cutClients() {
    while (this.#running) {
      await this.scheduler.sleep(this.dice.between(200, 3000));
      this.#cut(this.newest);
    }
  }

  #cut({ process: { host } }) {
    const { world, dice } = this;
    const node = dice.pick([...world.nodes.keys()]);
    world.say('nemesis', `the way from ${host} to ${node} cut`);
    const mend = world.network.cut((from, to) => from === host && to === node);
    this.scheduler.after(dice.between(500, 6000), mend);
  }

  async #schedule() {
    const { dice, nemesis, scheduler } = this;
    await scheduler.sleep(dice.between(100, 3000));
    if (!this.#running || dice.chance(0.5)) return;
    const at = new Date(this.newest.process.clock.wallMs() + dice.between(100, 3000));
    const [site, newPrimary] = [dice.pick(nemesis.piles), dice.pick(nemesis.piles)];
    await nemesis.command(site, { kind: 'maintain' }, scheduling(newPrimary, at, 'sim', new Map())).done;
    if (dice.chance(0.2)) await nemesis.command(site, { kind: 'maintain' }, unscheduling()).done;
  }
}
