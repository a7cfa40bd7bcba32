import { leaderOf } from '../../dist/piles/states.js';

/** Longer than a node takes to save what it remembers of the others. */
const SAVE_MS = 700;

/**
 * What happens to files over a year, under load. Each mishap begins in a healthy cluster and waits until a node that
 * remembers has had its say, so one sound copy is always left, and no acknowledged write may be lost.
 */
export class Mishaps {
  #backups = new Map();
  #witnessBackup = null;

  constructor(world, nemesis, caretaker) {
    Object.assign(this, { world, nemesis, caretaker, dice: world.dice, nodes: [...world.nodes.values()] });
  }

  /** At any moment, whatever else is going on. */
  backUp() {
    const { world } = this;
    world.say('nemesis', 'a backup of every host');
    this.#backups = new Map(this.nodes.map((node) => [node, world.backUp(node)]));
    this.#witnessBackup = new Map(world.etcd.get('w').keys.values);
  }

  async strike() {
    const { dice, world, caretaker } = this;
    await caretaker.inTime('a command does not end', this.nemesis.mendAll());
    await caretaker.heal();
    await dice.weighted([
      [6, () => this.#restore()],
      [2, () => this.#cutTail()],
      [5, () => this.#flip()],
      [1, () => this.#clone()],
      [world.shape.witness ? 3 : 0, () => this.#restoreWitness()],
    ])();
  }

  async #restore() {
    const { dice, world } = this;
    if (this.#backups.size === 0 || dice.chance(0.4)) {
      this.backUp();
      await world.scheduler.sleep(dice.between(10, 2000));
    }
    const { pile } = dice.pick(this.nodes);
    const own = this.nodes.filter((node) => node.pile === pile);
    const victims = dice.chance(0.5) ? own : [dice.pick(own)];
    world.count('a restore from a backup');
    await this.#tamper(victims, 'restored', (node) => Object.assign(node, world.backUp(this.#backups.get(node))));
  }

  /** A drive drops the end of what it had synced. */
  #cutTail() {
    const { dice } = this;
    return this.#tamper([dice.pick(this.nodes)], 'with a cut tail', ({ journal }) => {
      const [, file] = [...journal.files]
        .filter(([name]) => name.endsWith('.log'))
        .sort(([left], [right]) => (left < right ? -1 : 1))
        .at(-1);
      const from = Math.max(0, file.length - 1 - dice.below(dice.pick([50, 5000, 200_000])));
      if (dice.chance(0.5)) file.truncate(from);
      else file.write(from, Buffer.alloc(file.length - from));
      file.beginSync()();
    });
  }

  async #flip() {
    const { dice, world, caretaker } = this;
    world.damaged = true;
    await this.#tamper([dice.pick(this.nodes)], 'with flipped bits', ({ journal, volumes, index }) => {
      if (index.keys.length > 0 && dice.chance(0.6)) {
        const key = dice.pick(index.keys);
        world.say('nemesis', `a bit flips in the index entry ${key}`);
        return index.flip(key);
      }
      const files = [...journal.files, ...volumes.files].filter(
        ([name, { pages }]) => name !== 'ballast' && pages.size > 0,
      );
      const [name, file] = dice.pick(files);
      const offset = Math.min(file.length - 1, dice.pick([...file.pages.keys()]) + dice.below(dice.pick([32, 4096])));
      world.say('nemesis', `a bit flips at byte ${offset} of ${name}`);
      file.flip(offset, dice.below(8));
    });
    // Only a comparison finds a payload that nobody reads.
    await caretaker.heal();
    for (let tries = 0; tries < 5 && (await caretaker.repair()).unchecked > 0; tries++);
  }

  async #tamper(victims, what, change) {
    const { dice, world, nemesis, caretaker } = this;
    const [{ pile }] = victims;
    const others = this.nodes.filter((node) => node.pile !== pile);
    if (dice.chance(0.3)) await caretaker.failOver(pile, dice.pick(others).pile);
    if (dice.chance(0.5)) await nemesis.command('w', { kind: 'rejoin', pile }).done;
    await world.scheduler.sleep(dice.between(1, 300));
    const powerLoss = dice.chance(0.5);
    for (const node of victims) world.kill(node, powerLoss);
    world.powerLossesMs.push(world.scheduler.nowMs);
    world.say('nemesis', `${victims.map(({ name }) => name)} ${what}`);
    for (const node of victims) {
      world.tampered.add(node.name);
      change(node);
    }
    if (!world.shape.auto && dice.chance(0.5)) {
      await world.scheduler.sleep(SAVE_MS);
      nemesis.harass(dice.pick(this.nodes.filter((node) => !victims.includes(node))));
    }
    for (const node of victims) world.start(node);
    await caretaker.until(
      () => `${victims.map(({ name }) => name)} is never judged`,
      100,
      () =>
        victims.every(({ storageNode }) => {
          const { distrust, recency } = storageNode?.report() ?? {};
          return distrust ?? others.every(({ name }) => recency?.confirmers.includes(name));
        }),
    );
  }

  async #clone() {
    const { dice, world } = this;
    const node = dice.pick(this.nodes);
    const clone = { ...node, ...world.backUp(node), host: `${node.pile}-clone`, process: null, storageNode: null };
    world.say('nemesis', `a clone of ${node.name} starts`);
    world.tampered.add(clone.host);
    world.clones.add(clone);
    world.start(clone);
    await world.scheduler.sleep(dice.between(1500, 4000));
    const { piles } = await this.caretaker.operator.status();
    if (!piles.some(({ nodes }) => nodes.some(({ name, cloned }) => name === node.name && cloned)))
      throw new Error(`A promise is broken: status does not name the clone of ${node.name}`);
    world.count('a clone');
    world.kill(clone);
    world.clones.delete(clone);
  }

  /** The witness forgets that a pile was disconnected, and that pile then tries to take over. */
  async #restoreWitness() {
    const { dice, world, nemesis, caretaker } = this;
    const { network, scheduler } = world;
    if (!this.#witnessBackup) this.backUp();
    const countIn = (held, pile) => JSON.parse(held?.value ?? '{}').counts?.find(([name]) => name === pile)?.[1] ?? 0;
    await caretaker.until(
      () => 'a pile does not look at the witness',
      500,
      () =>
        world.spec.piles.every(
          ({ name }) =>
            countIn(world.etcd.get(name).keys.get('~pulse'), name) > countIn(this.#witnessBackup.get('pulse'), name),
        ),
    );
    const leader = leaderOf(world.commits.head.piles);
    const { pile: stale } = dice.pick(this.nodes.filter(({ pile }) => pile !== leader));
    const isolate = (sites) => network.cut((from, to) => sites.includes(from[0]) !== sites.includes(to[0]));
    let mend = isolate([stale]);
    await nemesis.command(leader, { kind: 'failover', piles: [stale] }).done;
    await scheduler.sleep(dice.between(10, 1000));
    [mend] = [isolate([stale, 'w']), mend()];
    world.say('nemesis', 'the witness is restored');
    world.tampered.add('w');
    world.count('a restored witness');
    // Revisions rise on, as a guard from before the restore must fail.
    const { keys } = world.etcd.get('w');
    keys.values = new Map(
      [...this.#witnessBackup].map(([key, { value }]) => [key, { value, revision: keys.get(key).revision + 1n }]),
    );
    const piles = world.spec.piles.map(({ name }) => name).filter((name) => name !== stale);
    await scheduler.sleep(dice.between(10, 3000));
    await nemesis.command(stale, { kind: 'failover', piles, newPrimary: stale }).done;
    mend();
  }
}
