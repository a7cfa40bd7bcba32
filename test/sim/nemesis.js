import { submodeOf } from '../../dist/distconf/config.js';
import { addGroup } from '../../dist/distconf/layout.js';
import { draining } from '../../dist/operator/changes/edits.js';
import { isConnected, isInSync, leaderOf, pilesWhere, stateOf } from '../../dist/piles/states.js';
import { sleep } from '../../dist/runtime/clock.js';
import { PilebridgeError } from '../../dist/runtime/errors.js';

/** Breaks things and gives commands, at random. Each fault mends by itself, or at the latest with `mendAll`. */
export class Nemesis {
  #mends = new Set();
  #commands = new Set();
  #failingOver = false;
  /** Rises when all is mended, which cancels what was still to come. */
  #round = 0;

  constructor(world, longestMs) {
    Object.assign(this, { world, longestMs, dice: world.dice });
  }

  get nodes() {
    return [...this.world.nodes.values()];
  }

  get piles() {
    return this.world.commits.head.piles.map(({ name }) => name);
  }

  planned() {
    this.dice.weighted([
      [3, () => this.#switchover()],
      [2, () => this.#takedown()],
      [4, () => this.#rejoin()],
      [1, () => this.#drain()],
    ])();
  }

  strike() {
    const { dice } = this;
    dice.weighted([
      [6, () => this.planned()],
      [8, () => this.#fault(dice.pick(this.nodes))],
      [5, () => this.#outage(dice.pick(this.piles))],
      [3, () => this.#duringChange()],
      [4, () => this.#duringRejoin()],
      [1, () => this.#blackout()],
      [1, () => this.#stopEtcd(dice.pick([...this.piles, 'w']))],
      [1, () => this.#failover(dice.pick(this.piles))],
      [1, () => this.#setClock(dice.pick(this.nodes))],
    ])();
  }

  async mendAll() {
    this.#round += 1;
    this.world.commits.onNext = null;
    for (const mend of this.#mends) mend();
    await Promise.all(this.#commands);
  }

  /** A fault that leaves every pile its place, unless failover is automatic. */
  harass(node) {
    this.#fault(node);
  }

  /** A pile rejoins while one node of the leading pile is slow to adopt each stage, and so writes under the one before. */
  async rejoinPastSlowNode() {
    const { world, dice } = this;
    const leader = leaderOf(world.commits.head.piles);
    const nodes = this.nodes.filter(({ pile }) => pile === leader);
    if (nodes.length === 1 || this.piles.length === 1) return;
    const [node, pile] = [dice.pick(nodes), this.#successorOf([leader])];
    await this.command(leader, { kind: 'failover', piles: [pile] }).done;
    const { disk, process } = node;
    const { adopt } = disk;
    world.say('nemesis', `${node.name} learns of each config late`);
    disk.adopt = (adoption) => sleep(process.clock, 700).then(() => adopt.call(disk, adoption));
    await this.command(pile, { kind: 'rejoin', pile }).done;
    const endMs = world.scheduler.nowMs + 20_000;
    while (submodeOf(world.commits.head, pile) && world.scheduler.nowMs < endMs) await world.scheduler.sleep(50);
    disk.adopt = adopt;
  }

  /** Buckets spread onto the new group, while nodes still know them by their old records. */
  growPool() {
    this.command(this.dice.pick(this.piles), { kind: 'maintain' }, (draft) => void addGroup(draft, 'default'));
  }

  /** Only for a healthy cluster: a second loss before this one is made good may be one too many. */
  replaceDisk() {
    const { world } = this;
    const node = this.dice.pick(
      this.nodes.filter(({ pile }) => world.spec.piles.find(({ name }) => name === pile).redundancy !== 'none'),
    );
    if (!node) return;
    world.kill(node, true);
    Object.assign(node, world.newStore());
    this.#hold(`${node.name} gets an empty disk`, () => world.start(node));
  }

  /** A lone pile goes on without a node. Its etcd is then lost in a power cut, and that node is the first to be back. */
  async loseEtcd() {
    const { world, dice, nodes } = this;
    const stale = dice.pick(nodes);
    world.kill(stale, true);
    await world.scheduler.sleep(dice.between(3000, 6000));
    for (const node of nodes) world.kill(node, true);
    const { keys } = world.etcd.get(stale.pile);
    keys.values = new Map(
      [...keys.values]
        .map(([key, { revision }]) => [key, { value: null, revision: revision + 1n }])
        .filter(([key]) => !key.startsWith('history/')),
    );
    world.say('nemesis', `the etcd is lost, and only ${stale.name} starts`);
    world.count('an etcd lost');
    world.start(stale);
    await world.scheduler.sleep(dice.between(3000, 6000));
    for (const node of nodes) world.start(node);
  }

  /** Only for a healthy cluster, likewise. */
  rot(values) {
    const node = this.dice.pick(this.nodes);
    const flipped = values.filter((value) =>
      [node.journal, node.volumes].some((folder) => folder.rot(Buffer.from(`<${value}><${value}>`))),
    );
    this.world.say('nemesis', `bits flip on ${node.name}, in ${flipped.join(', ')}`);
    this.world.tampered.add(node.name);
  }

  command(site, operation, amend) {
    const { world } = this;
    const operator = world.operator(site);
    world.say(`${site}-cli`, JSON.stringify(operation));
    const done = operator.change(operation, amend).then(
      ({ config }) => world.say(`${site}-cli`, `${operation.kind}: generation ${config.generation}`),
      (error) =>
        error instanceof PilebridgeError || error.code === 'DIED'
          ? world.say(`${site}-cli`, `${operation.kind}: ${error.message}`)
          : world.fail(error),
    );
    this.#commands.add(done);
    return { done, process: operator.process };
  }

  /** A command or a pile dies while a change is being committed. */
  interrupt({ process }) {
    const { dice } = this;
    if (dice.chance(0.5)) {
      this.world.commits.onNext = ({ piles }) => {
        process.kill();
        this.#outage(leaderOf(piles));
      };
      return;
    }
    this.#later(15, 70, () => {
      if (dice.chance(0.7)) process.kill();
      if (dice.chance(0.8)) this.#outage(dice.pick(this.piles));
    });
  }

  #later(leastMs, mostMs, action) {
    const round = this.#round;
    this.world.scheduler.after(this.dice.between(leastMs, mostMs), () => round === this.#round && action());
  }

  #hold(what, undo, leastMs = 100) {
    const { world } = this;
    const mend = () => this.#mends.delete(mend) && (world.say('nemesis', `over: ${what}`), undo());
    world.say('nemesis', what);
    this.#mends.add(mend);
    this.#later(leastMs, this.longestMs, mend);
  }

  #kill(nodes, powerLoss, leastMs) {
    for (const node of nodes) this.world.kill(node, powerLoss);
    this.#hold(
      `${nodes.map(({ name }) => name)} ${powerLoss ? 'without power' : 'killed'}`,
      () => nodes.forEach((node) => this.world.start(node)),
      leastMs,
    );
  }

  #freeze(nodes, leastMs) {
    const processes = nodes.map(({ process }) => process);
    for (const process of processes) process.freeze();
    this.#hold(
      `${nodes.map(({ name }) => name)} frozen`,
      () => processes.forEach((process) => process.thaw()),
      leastMs,
    );
  }

  /** `inside` tells the hosts on one side. */
  #cut(what, inside, leastMs) {
    const way = this.dice.pick(['both ways', 'both ways', 'outwards', 'inwards']);
    const test = (from, to) => inside(from) !== inside(to) && way !== (inside(from) ? 'inwards' : 'outwards');
    this.#hold(`${what} cut off, ${way}`, this.world.network.cut(test), leastMs);
  }

  #stopEtcd(site, leastMs) {
    const etcd = this.world.etcd.get(site);
    etcd.up = false;
    this.#hold(`the etcd of ${site} stopped`, () => (etcd.up ||= !etcd.isLost), leastMs);
  }

  #setClock({ name, process }) {
    process.offsetMs += (this.dice.fraction() - 0.5) * 1e7;
    this.world.say('nemesis', `the clock of ${name} jumps`);
  }

  #fault(node) {
    const { dice, world } = this;
    const { host: name, journal, volumes } = node;
    const other = dice.pick([...this.nodes.map((peer) => peer.host), `${node.pile}-etcd`]);
    const set = (what, targets, field, value) => {
      const before = { freeBytes: 64 << 20, failSync: false, slowMs: 0 }[field];
      for (const target of targets) target[field] = value;
      this.#hold(`${name} ${what}`, () => targets.forEach((target) => (target[field] = before)));
    };
    dice.weighted([
      [2, () => this.#kill([node], false)],
      [4, () => this.#kill([node], true)],
      [2, () => this.#freeze([node])],
      [2, () => this.#cut(name, (host) => host === name)],
      [
        2,
        () =>
          this.#hold(
            `the way from ${name} to ${other} cut`,
            world.network.cut((from, to) => from === name && to === other),
          ),
      ],
      [
        2,
        () =>
          this.#hold(
            `${name} on slow links`,
            world.network.slow((from, to) => from === name || to === name, 800),
          ),
      ],
      [1, () => set('has a slow disk', [node], 'slowMs', 1500)],
      [1, () => set('has a full disk', [journal, volumes], 'freeBytes', dice.pick([0, 1 << 20]))],
      [1, () => set('fails to sync', dice.pick([[journal], [volumes], [journal, volumes]]), 'failSync', true)],
    ])();
  }

  #blackout() {
    this.#kill(this.nodes, true);
  }

  #outage(pile, leastMs = 1000) {
    const nodes = this.nodes.filter((node) => node.pile === pile);
    this.dice.pick([
      () => (this.#kill(nodes, true, leastMs), this.#stopEtcd(pile, leastMs)),
      () => (this.#freeze(nodes, leastMs), this.#stopEtcd(pile, leastMs)),
      () => this.#cut(`pile ${pile}`, (host) => host[0] === pile, leastMs),
    ])();
    if (this.dice.chance(0.8)) this.#later(10, 1000, () => this.#failover(pile));
    if (this.world.shape.witness && this.dice.chance(0.3))
      this.#later(10, 1000, () =>
        this.#failover(
          this.piles.filter((name) => name !== pile),
          pile,
        ),
      );
  }

  #duringChange() {
    this.interrupt(this.dice.pick([() => this.#switchover(), () => this.#takedown(), () => this.#rejoin()])());
  }

  #duringRejoin() {
    const { world, dice } = this;
    const [pile] = pilesWhere(world.commits.head.piles, (state) => !isConnected(state));
    if (!pile) return void this.#failover(dice.pick(this.piles));
    this.command(pile, { kind: 'rejoin', pile });
    this.#later(50, 600, () => {
      if (submodeOf(world.commits.head, pile))
        dice.pick([() => this.#outage(pile), () => this.#failover(pile), () => this.#fault(dice.pick(this.nodes))])();
    });
  }

  #switchover() {
    const { dice, piles } = this;
    return this.command(dice.pick(piles), {
      kind: dice.chance(0.9) ? 'switchover' : 'cancel-switchover',
      newPrimary: dice.pick(piles),
    });
  }

  #takedown() {
    const pile = this.dice.pick(this.piles);
    const leader = leaderOf(this.world.commits.head.piles);
    return this.command(this.dice.pick(this.piles), {
      kind: 'takedown',
      pile,
      newPrimary: pile === leader ? this.#successorOf([pile]) : undefined,
    });
  }

  #rejoin() {
    const [pile = 'a'] = pilesWhere(this.world.commits.head.piles, (state) => !isConnected(state));
    return this.command(this.dice.pick(this.piles), { kind: 'rejoin', pile });
  }

  #drain() {
    const { name, pile } = this.dice.pick(this.nodes);
    this.command(pile, { kind: 'maintain' }, draining(name, this.dice.chance(0.8)));
  }

  #successorOf(lost) {
    return this.dice.pick(this.piles.filter((name) => !lost.includes(name))) ?? this.piles[0];
  }

  /** Without a witness, only an operator who promotes no stale pile, and acts alone, avoids a split brain. */
  #failover(lost, site = this.#successorOf([lost].flat())) {
    const { shape, commits } = this.world;
    if (lost.length === 0) return;
    if (!shape.witness && (this.#failingOver || !isInSync(stateOf(commits.head.piles, site)))) return;
    this.#failingOver = true;
    void this.command(site, { kind: 'failover', piles: [lost].flat(), newPrimary: site }).done.then(
      () => (this.#failingOver = false),
    );
  }
}
