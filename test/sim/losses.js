import { currentName } from '../../dist/buckets/entries.js';
import { codec } from '../../dist/disk/engine/entry.js';
import { pileOf, submodeOf } from '../../dist/distconf/config.js';
import { leaderOf } from '../../dist/piles/states.js';
import { BUCKET, LateWrites } from './late-writes.js';

/**
 * Bits flip in the only pile that is in sync. What a disconnected pile still has must come back by itself. Anything
 * else must fail alone and be named, and hold up a rejoin only until an operator accepts its loss.
 */
export class Losses {
  constructor(world, nemesis, caretaker) {
    Object.assign(this, { world, nemesis, caretaker, dice: world.dice, writes: new LateWrites(world, caretaker) });
    this.leader = leaderOf(world.commits.head.piles);
    this.others = world.spec.piles.map(({ name }) => name).filter((name) => name !== this.leader);
    this.nodes = [...world.nodes.values()].filter(({ pile }) => pile === this.leader);
  }

  async strike() {
    const { dice, world, caretaker, writes, leader } = this;
    const [isElsewhere, inLog] = [dice.chance(0.4), dice.chance(0.5)];
    if (!isElsewhere) await this.#disconnectOthers();
    const [before, victim, after] = [
      await writes.write(leader),
      await writes.write(leader),
      await writes.write(leader),
    ];
    await this.#disconnectOthers();
    await world.scheduler.sleep(dice.between(10, 3000));
    // A command has the entry's name at the start of a pair, unlike a page or a row of a checkpoint.
    const command = codec.pack([currentName(victim.key), 0]).subarray(0, -1);
    if (!this.#rot(inLog ? command : victim.bytes.subarray(0, 32))) return caretaker.heal();

    if (isElsewhere) {
      await caretaker.until(
        () => 'a lost blob is not rescued',
        500,
        async () => (await writes.find(leader, victim))[0] === 'there',
      );
      world.count('a rescue from a disconnected pile');
    } else if (inLog) await this.#salvage(victim);
    else await this.#acceptLoss(victim);
    await writes.require(leader, [before, after], 'there');
    await writes.served(leader, (port) => port.remove(BUCKET, victim.key, null));
    await caretaker.heal();
    await caretaker.repair();
  }

  async #disconnectOthers() {
    const { world, caretaker, leader } = this;
    const isAlone = () =>
      world.commits.head.piles.every(({ name, state }) => name === leader || state === 'DISCONNECTED');
    await this.nemesis.command('w', { kind: 'maintain' }, ({ auto }) => (auto.paused = auto.failover)).done;
    await caretaker.until(
      () => 'the other piles stay',
      200,
      () => this.nemesis.command('w', { kind: 'failover', piles: this.others }).done.then(isAlone),
    );
  }

  /** In every copy of the pile, which then restarts. Erasure coding would cut the content apart, so that is left alone. */
  #rot(content) {
    const { world } = this;

    if (world.spec.piles.find(({ name }) => name === this.leader).redundancy === 'block-4-2') return false;

    world.say('nemesis', `bits flip in every copy of ${JSON.stringify(String(content))} in pile ${this.leader}`);
    for (const node of this.nodes) {
      world.kill(node);
      node.journal.rot(content);
      world.start(node);
    }
    return true;
  }

  async #salvage(victim) {
    const { writes, leader } = this;
    const [found] = await writes.find(leader, victim);
    // A checkpoint has made the entry needless.
    if (found === 'there') return;
    if (found !== 'failing')
      throw new Error(`A promise is broken: a lost log entry leaves its key ${found}, unannounced`);
    await this.#onNode(({ objects }) => objects.salvage(BUCKET, { forReal: true }));
    this.world.count('a salvage');
  }

  async #acceptLoss(victim) {
    const { world, nemesis, caretaker, writes, leader } = this;
    const [pile] = this.others;
    const jobs = async () => (await caretaker.operator.status()).jobs;
    await caretaker.until(
      () => 'a rejoin does not name its loss',
      300,
      async () => {
        if (pileOf(world.commits.head, pile).state === 'SYNCHRONIZED')
          throw new Error('A promise is broken: a rejoin went past a loss that nobody accepted');
        await nemesis.command('w', { kind: 'rejoin', pile }).done;
        return (await jobs()).some(({ refusal }) => String(refusal?.lost).includes(victim.key));
      },
    );
    const accept = () =>
      nemesis.command('w', { kind: 'maintain' }, (draft) => (pileOf(draft, pile).acceptLoss = true)).done;
    await caretaker.until(
      () => 'the loss cannot be accepted',
      300,
      () => accept().then(() => pileOf(world.commits.head, pile).acceptLoss ?? !submodeOf(world.commits.head, pile)),
    );
    await caretaker.until(
      () => 'a rejoin does not go past an accepted loss',
      300,
      () => !submodeOf(world.commits.head, pile),
    );
    const [found] = await writes.find(leader, victim);
    if (found !== 'failing') throw new Error(`A promise is broken: a lost payload leaves its key ${found}`);
    world.count('an accepted loss');
  }

  #onNode(work) {
    const { storageNode, process } = this.nodes.find((node) => node.storageNode);
    return this.caretaker.inTime(
      'a salvage does not end',
      process.unlessKilled(() => work(storageNode)),
    );
  }
}
