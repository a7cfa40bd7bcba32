import { isConnected, leaderOf } from '../../dist/piles/states.js';
import { PilebridgeError } from '../../dist/runtime/errors.js';

/** Of virtual time, once the faults have stopped. */
const RECOVERY_MS = 90_000;

/** An operator who does what `status` says, and never passes a flag that accepts a loss. */
export class Caretaker {
  constructor(world, nemesis) {
    Object.assign(this, { world, nemesis, scheduler: world.scheduler, operator: world.operator('w') });
  }

  /** Fails over a pile whose store is not sound, wipes a foreign one, and rejoins the piles that are disconnected. */
  async heal() {
    const { world, nemesis } = this;
    let status;
    await this.until(
      () => `the cluster stays ${status.health}: ${status.problems.join(' ')}`,
      400,
      async () => {
        if (world.commits.fork) throw new Error(`A promise is broken: ${world.commits.fork}`);
        status = await this.operator.status();
        const has = (pile, ...states) => pile.nodes.some(({ store }) => states.includes(store));
        const lost = status.piles.find(
          (pile) =>
            isConnected(pile.state) &&
            (has(pile, 'foreign') ||
              (pile.failed && pile.redundancy === 'none' && has(pile, 'rolled-back', 'damaged'))),
        );
        const away = status.piles.find(({ state }) => !isConnected(state));
        const other = status.piles.find(
          (pile) => pile !== lost && !pile.failed && /PRIMARY|^SYNC|MOTED/.test(pile.state),
        );
        if (lost && !other && !lost.failed) this.#emptyForeign(lost);
        else if (lost) await this.failOver(lost.name, other?.name);
        else if (away && has(away, 'foreign')) await this.wipe(away.name);
        else if (away) await nemesis.command('w', { kind: 'rejoin', pile: away.name }).done;
        const { generation, intent } = world.commits.head;
        return status.health === 'ok' && status.jobs.length === 0 && status.generation === generation && !intent;
      },
    );
  }

  failOver(pile, newPrimary) {
    return this.nemesis.command('w', { kind: 'failover', piles: [pile], newPrimary }).done;
  }

  /** For a pile that bears the store's absence, and has no other to fail over to. */
  #emptyForeign({ nodes }) {
    const { world } = this;
    const node = world.nodes.get(nodes.find(({ store }) => store === 'foreign').name);
    world.say('w-cli', `${node.name} is started on an empty folder`);
    world.kill(node);
    world.start(Object.assign(node, world.newStore()));
  }

  /** Stops the pile's nodes for it. Returns whether it went through. */
  async wipe(pile) {
    const { world } = this;
    const nodes = [...world.nodes.values()].filter((node) => node.pile === pile);
    for (const node of nodes) world.kill(node);
    const refusal = await this.operator.wipe(pile).then(
      () => world.count('a wipe'),
      (error) => (error instanceof PilebridgeError ? error : Promise.reject(error)),
    );
    world.say('w-cli', `wipe ${pile}: ${refusal?.message ?? 'done'}`);
    for (const node of nodes) world.start(node);
    return !refusal;
  }

  /** `verify --repair`. */
  async repair() {
    const { world } = this;
    const quorum = this.operator.quorums.get(leaderOf(world.commits.head.piles));
    const { revision } = await quorum.readHint('verify', 1000);
    await quorum.swapHint('verify', revision, { id: world.dice.id(), repair: true, result: null }, 1000);
    let result;
    await this.until(
      () => 'verify does not end',
      200,
      async () => (result = (await quorum.readHint('verify', 1000)).value.result),
    );
    return result;
  }

  async until(failure, everyMs, done) {
    for (const endMs = this.scheduler.nowMs + RECOVERY_MS; !(await done()); await this.scheduler.sleep(everyMs))
      if (this.scheduler.nowMs > endMs) throw new Error(`Stuck: ${failure()}`);
  }

  inTime(failure, work) {
    return work.finally(this.scheduler.after(RECOVERY_MS, () => this.world.fail(`Stuck: ${failure}`)));
  }
}
