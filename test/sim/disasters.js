import { leaderOf, stateOf } from '../../dist/piles/states.js';
import { ignore } from '../../dist/runtime/tasks.js';
import { BUCKET, LateWrites } from './late-writes.js';
import { simPort } from './sim-port.js';

/**
 * Force recovery, split brain and wipe, in an idle, healthy cluster. An operator accepts the loss of one side's writes.
 * All from before, and all that the kept side acknowledges, must outlast the way out.
 */
export class Disasters {
  #kept = [];
  #dropped = [];

  constructor(world, nemesis, caretaker) {
    Object.assign(this, { world, nemesis, caretaker, dice: world.dice, nodes: [...world.nodes.values()] });
    this.writes = new LateWrites(world, caretaker);
  }

  async strike() {
    const { dice, world, caretaker } = this;
    const leader = leaderOf(world.commits.head.piles);
    const piles = world.spec.piles.map(({ name }) => name);
    const other = dice.pick(piles.filter((name) => name !== leader));
    if (dice.chance(0.15)) return this.#restoreLastWrite(leader);
    // Automatic changes would race with each step.
    await this.#must('w', { kind: 'maintain' }, ({ auto }) => (auto.paused = auto.failover));
    for (const pile of piles.filter((name) => name !== leader && name !== other)) await this.#disconnect(pile, leader);
    const kept = await dice.pick([
      () => this.#split(leader, other),
      () => this.#forceStale(leader, other),
      () => this.#forceRolledBack(leader, other),
      () => this.#forkFromBackup(leader, other),
      () => this.#forkWithEtcd(leader, other),
      () => this.#restoreOnlyCopy(leader, other),
      ...(this.#nodesOf(leader).length === 3 ? [() => this.#forkInPile(leader, other)] : []),
    ])();

    world.commits.head = JSON.parse(world.etcd.get(kept).keys.get('record').value).committed;
    this.#kept.push(await this.writes.write(kept));
    const lost = piles.filter((name) => name !== kept);
    for (const pile of lost) this.#stop(pile);
    this.#stop(kept);
    if (await caretaker.wipe(lost[0]))
      throw new Error('A promise is broken: a wipe went through with no other copy in sight');
    this.#start(kept);
    for (const pile of lost)
      await caretaker.until(
        () => `pile ${pile} cannot be wiped`,
        500,
        () => caretaker.wipe(pile),
      );
    await caretaker.heal();
    world.commits.forking = false;
    await this.#disconnect(kept, lost[0]);
    await this.writes.require(lost[0], this.#kept, 'there');
    await this.writes.require(lost[0], this.#dropped, 'absent');
    await caretaker.heal();
  }

  /** The leader loses only its last flushed write, and dies long before its next heartbeat. No operator need accept that. */
  async #restoreLastWrite(leader) {
    const { world, writes } = this;
    const first = await writes.write(leader);
    await world.scheduler.sleep(700);
    const [restore, last] = [this.#backUp(leader), { ...first, bytes: Buffer.alloc(first.bytes.length, 'last') }];
    await writes.writeBlock(leader, last);
    await world.scheduler.sleep(30);
    const found = world.counts['a store found rolled-back'];
    restore();
    await this.caretaker.until(
      () => `pile ${leader} does not start`,
      100,
      () => this.#nodesOf(leader).every(({ storageNode }) => storageNode),
    );
    if (world.counts['a store found rolled-back'] === found)
      throw new Error('A promise is broken: a store lost its last write unnoticed');
    await this.caretaker.heal();
    const [, block] = await writes.find(leader, last);
    if (block !== 'there') throw new Error('A promise is broken: the last flushed write before a restore is lost');
  }

  async #split(leader, other) {
    const { world, dice } = this;
    const mend = world.network.cut((from, to) => (from[0] === other) !== (to[0] === other));
    world.commits.forking = true;
    await this.#disconnect(other, leader);
    await this.#must(other, { kind: 'failover', piles: [leader], newPrimary: other, withoutWitness: true });
    const [kept, lost] = dice.chance(0.5) ? [leader, other] : [other, leader];
    this.#kept.push(await this.writes.write(kept));
    this.#dropped.push(await this.writes.write(lost));
    mend();
    await this.#awaitSplitBrain(lost);
    world.count('a split brain');
    return kept;
  }

  async #forceStale(leader, other) {
    await this.#disconnect(other, leader);
    this.#dropped.push(await this.writes.write(leader));
    this.#stop(leader);
    return this.#force(other);
  }

  async #forceRolledBack(leader, other) {
    const restore = this.#backUp(other);
    this.#dropped.push(await this.writes.write(leader));

    await this.#disconnect(other, leader);
    restore();
    await this.#awaitDistrust(other);
    this.#stop(leader);
    return this.#force(other);
  }

  /** The leader is restored, and serves alone before the pile that remembers it is back. */
  async #forkFromBackup(leader, other) {
    const { world } = this;
    const restore = this.#backUp(leader);
    const before = await this.writes.write(leader);
    await this.#disconnect(other, leader);
    await world.scheduler.sleep(1000);
    for (const { name } of world.spec.piles) this.#stop(name);
    restore();
    const alone = await this.writes.write(leader);
    for (const { name } of world.spec.piles) this.#start(name);
    await this.#awaitSplitBrain(other);
    return this.#keepEither(leader, other, alone, before);
  }

  /** The leader and its etcd go back to before a rejoin. It serves alone, and then follows the other's later config. */
  async #forkWithEtcd(leader, other) {
    const { world, dice, caretaker } = this;
    const { keys } = world.etcd.get(leader);
    await this.#disconnect(other, leader);
    // A node that is down all the while needs no restore to take part, and is the first to meet the other pile.
    const [straggler] = this.#nodesOf(leader).slice(2);
    if (straggler) world.kill(straggler);
    // In the other pile such a node remembers nothing against the fork.
    const [forgetful] = this.#nodesOf(other).length === 3 ? this.#nodesOf(other) : [];
    if (forgetful) world.kill(forgetful);
    await world.scheduler.sleep(1000);
    const [restore, records] = [this.#backUp(leader), new Map(keys.values)];
    await this.#must(leader, { kind: 'rejoin', pile: other });
    await caretaker.until(
      () => `pile ${other} does not rejoin`,
      300,
      () => stateOf(world.commits.head.piles, other) === 'SYNCHRONIZED',
    );
    const before = await this.writes.write(leader);
    await world.scheduler.sleep(1000);
    const mend = world.network.cut((from, to) => (from[0] === leader) !== (to[0] === leader));
    world.commits.forking = true;
    this.#stop(leader);
    keys.values = new Map(
      [...records].map(([key, { value }]) => [key, { value, revision: keys.get(key).revision + 1n }]),
    );
    restore();
    const isAbsent = straggler && dice.chance(0.3);
    if (isAbsent) world.kill(straggler);
    const alone = await this.writes.write(leader);
    if (isAbsent) world.start(straggler);
    const port = simPort(world, (node) => node === straggler);
    if (straggler) await port.get(BUCKET, 'none').catch(ignore);
    const isRestored = (host) => this.#nodesOf(leader).some((node) => node !== straggler && node.name === host);
    const isOpen = (host) => host === forgetful?.name || host.endsWith('-etcd');
    const mendRest = world.network.cut(
      (from, to) => from[0] !== to[0] && [from, to].some(isRestored) && ![from, to].some(isOpen),
    );
    if (forgetful) world.start(forgetful);
    mend();
    if (straggler || forgetful) await world.scheduler.sleep(3000);
    if (straggler) {
      if (dice.chance(0.5)) await this.#restart(this.#nodesOf(leader)[0]);
      // It fails, and has a tablet try to start.
      await port.get(BUCKET, 'none').catch(ignore);
    }
    mendRest();
    await this.#awaitSplitHealth();
    // Time for its tablets to log and collect.
    await world.scheduler.sleep(this.dice.between(10, 10_000));
    world.count('a host restored with its etcd');
    return this.#keepEither(leader, other, alone, before);
  }

  /** One restored node and one that was down make a quorum, while the only node that remembers is away. */
  async #forkInPile(leader, other) {
    const { world } = this;
    const [straggler, restored, knowing] = this.#nodesOf(leader);
    await this.#disconnect(other, leader);
    this.#stop(other);
    world.kill(straggler);
    await world.scheduler.sleep(1000);
    const backup = world.backUp(restored);
    const before = await this.writes.write(leader);
    await world.scheduler.sleep(1000);
    this.#stop(leader);
    for (const { name } of [straggler, Object.assign(restored, backup)]) world.tampered.add(name);
    for (const node of [straggler, restored]) world.start(node);
    const alone = await this.writes.write(leader);
    world.start(knowing);
    await this.#awaitSplitHealth();
    await world.scheduler.sleep(this.dice.between(500, 5000));
    world.count('a fork within a pile');
    return this.#keep(leader, other, alone, before);
  }

  #keepEither(fork, other, alone, before) {
    return this.dice.chance(0.5) ? this.#keep(fork, other, alone, before) : this.#keep(other, fork, before, alone);
  }

  #keep(pile, lost, keptWrite, droppedWrite) {
    this.#kept.push(keptWrite);
    this.#dropped.push(droppedWrite);
    this.#stop(lost);
    return this.#force(pile);
  }

  /** Its dials into a cut take a while to fail. */
  async #restart(node) {
    this.world.kill(node);
    this.world.start(node);
    await this.world.scheduler.sleep(4000);
  }

  /** The leader is restored while the pile that remembers runs, so it must never serve. Only a row's file may tell. */
  async #restoreOnlyCopy(leader, other) {
    const { world, dice, caretaker } = this;
    const early = await this.writes.write(leader);
    await this.#disconnect(other, leader);
    const rewrite = () => this.writes.writeBlock(leader, early);
    await rewrite();
    const restore = this.#backUp(leader);
    if (dice.chance(0.5)) await rewrite();
    else this.#dropped.push(await this.writes.write(leader));
    this.#kept.push(early);
    // A disconnected pile learns of writes only from heartbeats.
    await world.scheduler.sleep(1500);
    restore();
    await this.#awaitDistrust(leader);
    if ((await caretaker.operator.status()).health === 'split-brain')
      throw new Error('A promise is broken: a restored store served before the pile that remembers it was asked');
    return this.#force(leader);
  }

  #awaitDistrust(pile) {
    const nodes = this.#nodesOf(pile);
    return this.caretaker.until(
      () => `pile ${pile} is not found rolled back`,
      100,
      () =>
        nodes.every(({ storageNode }) => storageNode) && nodes.some(({ storageNode }) => storageNode.report().distrust),
    );
  }

  async #force(pile) {
    this.world.commits.forking = true;
    await this.#must(pile, { kind: 'recover', pile });
    this.world.count('a force recovery');
    return pile;
  }

  #awaitSplitHealth() {
    const { caretaker } = this;
    return caretaker.until(
      () => 'the split brain is not named',
      300,
      async () => (await caretaker.operator.status()).health === 'split-brain',
    );
  }

  async #awaitSplitBrain(pile) {
    await this.#awaitSplitHealth();
    if (await this.caretaker.operator.change({ kind: 'rejoin', pile }).catch(() => null))
      throw new Error('A promise is broken: a rejoin began across a split brain');
  }

  #disconnect(pile, newPrimary) {
    return this.#must(newPrimary, { kind: 'failover', piles: [pile], newPrimary });
  }

  async #must(site, operation, amend) {
    const { world } = this;
    const operator = world.operator(site);
    world.say(`${site}-cli`, JSON.stringify(operation));
    let failure;
    await this.caretaker.until(
      () => `${operation.kind} fails: ${failure.message}`,
      300,
      () => operator.change(operation, amend).catch((error) => void (failure = error)),
    );
  }

  #nodesOf(pile) {
    return this.nodes.filter((node) => node.pile === pile);
  }

  #stop(pile) {
    for (const node of this.#nodesOf(pile)) this.world.kill(node, true);
  }

  #start(pile) {
    for (const node of this.#nodesOf(pile)) this.world.start(node);
  }

  #backUp(pile) {
    const { world } = this;
    const backups = this.#nodesOf(pile).map((node) => [node, world.backUp(node)]);
    return () => {
      world.say('nemesis', `pile ${pile} is restored`);
      this.#stop(pile);
      for (const [node, backup] of backups) world.tampered.add(Object.assign(node, backup).name);
      this.#start(pile);
    };
  }
}
