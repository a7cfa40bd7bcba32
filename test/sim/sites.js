import { reconcile } from '../../dist/distconf/reconcile.js';
import { stateOf } from '../../dist/piles/states.js';
import { pileEntry } from './world.js';

const KINDS = [
  ['none', 1],
  ['none', 1],
  ['none', 2],
  ['mirror-2', 2],
  ['mirror-3', 3],
];
const MOST_PILES = 3;

/**
 * Piles come and go under load and faults, while every node keeps the cluster file that it was set up with. What was
 * removed comes back at any time, with its old config and data, and clients reach it too.
 */
export class Sites {
  #built = 0;
  #ghosts = [];

  constructor(world, nemesis, caretaker) {
    Object.assign(this, { world, nemesis, caretaker, dice: world.dice });
  }

  async strike() {
    const { dice, world } = this;
    await this.#calm();
    const { length } = world.entries;
    const entry = dice.pick(world.entries);
    await dice.weighted([
      [length < MOST_PILES ? 4 : 0, () => this.#add()],
      [length > 1 ? 3 : 0, () => this.#remove(entry)],
      [length > 1 ? 2 : 0, () => this.#rebuild(entry)],
      [length > 1 ? 2 : 0, () => this.#changeRedundancy(entry)],
      [length > 1 ? 1 : 0, () => this.#replaceNode(entry)],
    ])();
    if (dice.chance(0.6)) await this.#haunt();
  }

  /** The last clients must find every node that they reach in working order. */
  end() {
    for (const ghost of this.#ghosts) {
      this.world.kill(ghost);
      this.world.clones.delete(ghost);
    }
  }

  /** Its name may be that of a pile that was removed, and then it may have that pile's data at other addresses. */
  async #add() {
    const { dice, world } = this;
    const name = dice.pick([...'abcd'].filter((free) => world.entries.every((entry) => entry.name !== free)));
    await this.#apply([...world.entries, pileEntry(name, dice.pick(KINDS), this.#newSite(name))]);
    world.count(this.#ghosts.some(({ pile }) => pile === name) ? 'a name used again' : 'a pile added');
  }

  async #remove(entry) {
    const { dice, world } = this;
    const isLost = dice.chance(0.5);
    if (isLost) await this.#lose(entry);
    await this.#apply(
      world.entries.filter((other) => other !== entry),
      isLost ? null : entry.name,
    );
    this.#retire(this.#nodesOf(entry.name));
    world.count('a pile removed');
  }

  async #rebuild(entry) {
    const { dice, world } = this;
    await this.#lose(entry);
    const kind = dice.chance(0.5) ? [entry.redundancy, entry.nodes.length] : dice.pick(KINDS);
    await this.#apply(this.#with(pileEntry(entry.name, kind, this.#newSite(entry.name))));
    world.count('a site rebuilt');
  }

  /** The nodes that it has stay, with their stores. */
  async #changeRedundancy(entry) {
    const { dice, world } = this;
    const [redundancy, length] = dice.pick([...KINDS, ['block-4-2', 6]].filter(([one]) => one !== entry.redundancy));
    const fresh = pileEntry(entry.name, [redundancy, 9], this.#newSite(entry.name)).nodes.filter(({ name }) =>
      entry.nodes.every((node) => node.name !== name),
    );
    const nodes = [...entry.nodes, ...fresh].slice(0, Math.max(length, entry.nodes.length));
    await this.#apply(this.#with({ ...entry, redundancy, nodes }), entry.name);
    world.count('a redundancy changed');
  }

  async #replaceNode(entry) {
    const { dice, world } = this;
    const { name } = dice.pick(entry.nodes);
    const fresh = pileEntry(entry.name, ['none', 9], this.#newSite(entry.name)).nodes.find((node) =>
      entry.nodes.every((known) => known.name !== node.name),
    );
    await this.#disconnect(entry.name);
    world.kill(world.nodes.get(name));
    this.#retire([world.nodes.get(name)]);
    await this.#apply(
      this.#with({ ...entry, nodes: [...entry.nodes.filter((node) => node.name !== name), fresh] }),
      entry.name,
    );
    world.count('a node replaced without a drain');
  }

  /** The site dies, so it never hears that it was disconnected. */
  async #lose({ name }) {
    const { world } = this;
    const nodes = this.#nodesOf(name);
    if (this.dice.chance(0.3)) await this.#secede(name, nodes);
    world.say('nemesis', `site ${name} is lost`);
    Object.assign(world.etcd.get(name), { up: false, isLost: true });
    for (const node of nodes) world.kill(node, true);
    await this.#disconnect(name);
    this.#retire(nodes);
  }

  /** The site is cut off and fails over to itself, where no client reaches it. It is then lost, still cut off. */
  async #secede(name, nodes) {
    const { world, nemesis } = this;
    const mend = world.network.cut((from, to) => (from[0] === name) !== (to[0] === name));
    for (const node of nodes) {
      world.kill(node);
      world.start(node);
      node.unreachable = true;
    }
    await this.#disconnect(name);
    world.commits.seceding = name;
    const piles = nemesis.piles.filter((pile) => pile !== name);
    await nemesis.command(name, { kind: 'failover', piles, newPrimary: name, withoutWitness: true }).done;
    await world.scheduler.sleep(500);
    world.commits.seceding = null;
    for (const node of nodes) world.kill(node);
    world.etcd.get(name).up = false;
    mend();
  }

  #retire(nodes) {
    const { world } = this;
    for (const node of nodes) {
      world.nodes.delete(node.name);
      world.clones.add(node);
      world.tampered.add(node.host);
      this.#ghosts.push(Object.assign(node, { etcd: world.etcd.get(node.pile) }));
    }
  }

  /** `away` is a pile that must be disconnected for it, and that the nemesis may rejoin meanwhile. */
  async #apply(entries, away = null) {
    const { dice, world, nemesis, caretaker } = this;
    if (away) await this.#disconnect(away);
    const fresh = world.useFile(entries);
    const { spec } = world;
    const start = () => fresh.forEach((node) => world.start(node));
    const apply = () =>
      nemesis.command('w', { kind: 'maintain' }, (draft) => {
        // As the refusal says when a drain leaves a pile too few nodes.
        for (const node of draft.nodes) node.draining &&= node.pile !== away;
        reconcile(draft, spec);
      });
    const isApplied = () => {
      try {
        return reconcile(structuredClone(world.commits.head), spec).differences.length === 0;
      } catch {
        return false;
      }
    };
    world.say('w-cli', `a new file: ${JSON.stringify(entries)}`);
    start();
    if (dice.chance(0.5)) await world.scheduler.sleep(dice.between(1, 1500));
    if (dice.chance(0.3)) nemesis.strike();
    const command = apply();
    if (dice.chance(0.6)) nemesis.interrupt(command);
    await world.scheduler.sleep(dice.between(100, 3000));
    await caretaker.inTime('a command does not end', nemesis.mendAll());
    await caretaker.until(
      () => 'the file is not applied',
      300,
      async () => {
        if (world.commits.fork) throw new Error(`A promise is broken: ${world.commits.fork}`);
        if (away && !isApplied()) await this.#disconnect(away);
        if (!isApplied()) await apply().done;
        return isApplied();
      },
    );
  }

  async #disconnect(pile) {
    const { world, nemesis, caretaker } = this;
    const stateNow = (name) => stateOf(world.commits.head.piles, name);
    await caretaker.until(
      () => `pile ${pile} cannot be disconnected`,
      300,
      async () => {
        if (stateNow(pile) === 'DISCONNECTED') return true;
        const others = nemesis.piles.filter((name) => name !== pile);
        const heir = others.find((name) => /PRIMARY|^SYNC|MOTED/.test(stateNow(name)));
        await (heir ? caretaker.failOver(pile, heir) : nemesis.command('w', { kind: 'rejoin', pile: others[0] }).done);
        return false;
      },
    );
  }

  /** Every node that was removed or replaced starts again. It must stand down, and the cluster must stay healthy. */
  async #haunt() {
    const { world, caretaker } = this;
    await this.#calm();
    // One that knows no node of today's cluster has nobody to hear it from.
    const knowsAny = ({ disk }) =>
      disk?.adopted?.config.nodes.some(({ admin }) => world.commits.head.nodes.some((node) => node.admin === admin));
    for (const ghost of this.#ghosts) {
      ghost.etcd.up = true;
      world.start(ghost);
    }
    await caretaker.until(
      () => 'a node that was removed does not stand down',
      5,
      () => {
        for (const { name, storageNode } of world.nodes.values()) {
          const { splitBrain, clones = [] } = storageNode?.report() ?? {};
          if (splitBrain || clones.length > 0)
            throw new Error(`A promise is broken: a node that was removed harms ${name}`);
        }
        return this.#ghosts.filter(knowsAny).every(({ storageNode }) => storageNode?.report().removed);
      },
    );
    if (this.#ghosts.length > 0) world.count('a removed node back');
  }

  async #calm() {
    await this.caretaker.inTime('a command does not end', this.nemesis.mendAll());
    await this.caretaker.heal();
  }

  #with(entry) {
    return this.world.entries.map((known) => (known.name === entry.name ? entry : known));
  }

  #newSite(name) {
    return `${name}x${++this.#built}y`;
  }

  #nodesOf(pile) {
    return [...this.world.nodes.values()].filter((node) => node.pile === pile);
  }
}
