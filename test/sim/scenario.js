import { isConnected, leaderOf } from '../../dist/piles/states.js';
import { audit } from './audit.js';
import { watchCollections } from './collections.js';
import { Nemesis } from './nemesis.js';
import { simPort } from './sim-port.js';
import { BUCKETS, VOLUME, Workload } from './workload.js';
import { World } from './world.js';

/** Of virtual time, once the faults have stopped. */
const RECOVERY_MS = 90_000;
const [ONE, TWO, MIRROR, SPARE, ERASURE] = [
  ['none', 1],
  ['none', 2],
  ['mirror-3', 3],
  ['mirror-3', 4],
  ['block-4-2', 7],
];

/** Small clusters are cheap, so they are the most. */
function shapeOf(dice) {
  const witness = dice.chance(0.5);
  const piles = dice.weighted([
    [36, [ONE, ONE]],
    [10, [TWO, ONE]],
    [16, [ONE, ONE, ONE]],
    [12, [MIRROR, ONE]],
    [12, [SPARE, ONE]],
    [8, [ONE, SPARE]],
    [3, [MIRROR, SPARE]],
    [3, [ONE, ERASURE]],
  ]);
  const plannedOnly = dice.chance(0.08);
  const settings = {
    requestTimeout: '4s',
    lagTimeout: '1s',
    detectionTime: '1500ms',
    replaceAfter: dice.pick(['2s', '10min']),
    cooldown: '1s',
    drainGrace: '200ms',
    drainTimeout: '5s',
    uploadExpiry: '4s',
  };
  return { piles, witness, auto: witness && dice.chance(0.5), settings, plannedOnly, skewed: dice.chance(0.3) };
}

class Scenario {
  constructor(world) {
    Object.assign(this, { world, scheduler: world.scheduler, dice: world.dice, operator: world.operator('w') });
  }

  async run() {
    const { world, scheduler, dice } = this;
    world.say('scenario', JSON.stringify(world.shape));
    await this.#create();
    const say = ({ startMs, ...operation }) =>
      world.print &&
      world.say('client', `${JSON.stringify({ ...operation, endMs: undefined })} since ${(startMs / 1000).toFixed(4)}`);
    const workload = new Workload(simPort(world), dice, { pauseMs: [5, dice.pick([300, 1000, 1500])], say });
    if (dice.chance(0.15)) await workload.fill();
    workload.start();
    workload.ended.catch((error) => world.fail(error));

    const [nemesis, calmMs] = [new Nemesis(world, dice.pick([1500, 6000])), dice.pick([1000, 4000])];
    await scheduler.sleep(dice.between(50, 1000));
    if (!world.shape.plannedOnly && dice.chance(0.3)) nemesis.replaceDisk();
    for (let strikes = 2 + dice.below(dice.pick([10, 20, 40])); strikes > 0; strikes--) {
      void (world.shape.plannedOnly ? nemesis.planned() : nemesis.strike());
      await scheduler.sleep(dice.between(20, calmMs));
    }
    await this.#inTime('a command does not end', nemesis.mendAll());
    await this.#heal(nemesis);
    // Last, since later writes would cover up one that the rejoin missed.
    if (!world.shape.plannedOnly && dice.chance(0.3)) {
      await this.#inTime('a rejoin does not end', nemesis.rejoinPastSlowNode());
      await this.#heal(nemesis);
    }
    await this.#inTime('a request does not end', workload.stop());
    if (world.shape.plannedOnly && workload.failures.length > 0)
      throw new Error(`Planned work failed a request: ${workload.failures[0]}`);

    await this.#heal(nemesis);
    if (dice.chance(0.15)) await this.#rot(nemesis, workload);
    let blocks;
    let flaw = 'the copies were not looked at';
    await this.#until(
      () => `the copies are wrong: ${flaw}`,
      2000,
      async () => {
        blocks ??= await this.#inTime('a read does not end', workload.readAll());
        const breach = world.commits.fork ?? workload.check(world);
        if (breach) throw new Error(`A promise is broken: ${breach}`);
        await this.#heal(nemesis);
        return !(flaw = await this.#inTime('the audit does not end', audit(world, blocks)));
      },
    );
    if (workload.blocks.flat().some(({ result }) => result === 'lost')) world.count('a flush that reported a loss');
  }

  async #create() {
    const { world } = this;
    for (const node of world.nodes.values()) world.start(node);
    await this.operator.init();
    await this.#until(
      () => 'the cluster does not start',
      50,
      () =>
        [...world.nodes.values()].every(({ warden }) => warden?.report().config?.nodes.every(({ storeId }) => storeId)),
    );
    const { objects, volumes } = world.nodes.get('a1').warden;
    await Promise.all([
      ...BUCKETS.map((name) => objects.createBucket(name)),
      volumes.create(VOLUME.name, VOLUME.sizeBytes),
    ]);
  }

  /** Does the one thing that is an operator's to do: rejoin the piles that are disconnected. */
  async #heal(nemesis) {
    let status;
    await this.#until(
      () => `the cluster stays ${status.health}: ${status.problems.join(' ')}`,
      400,
      async () => {
        if (this.world.commits.fork) throw new Error(`A promise is broken: ${this.world.commits.fork}`);
        status = await this.operator.status();
        const away = status.piles.find(({ state }) => !isConnected(state));
        if (away) await nemesis.command('w', { kind: 'rejoin', pile: away.name }).done;
        return (
          status.health === 'ok' && status.jobs.length === 0 && status.generation === this.world.commits.head.generation
        );
      },
    );
  }

  /** Reads must go around flipped bits, and `verify --repair` mend them. */
  async #rot(nemesis, workload) {
    const { operator, world } = this;
    await workload.readAll();
    nemesis.rot(
      [...workload.objects.values(), ...workload.blocks]
        .flatMap((history) =>
          history.slice(-12).flatMap(({ result }) => [result].flat().filter((value) => /^[vb]\d+$/.test(value))),
        )
        .filter((value, index, all) => all.indexOf(value) === index),
    );
    if (this.dice.chance(0.5)) await workload.readAll();
    const quorum = operator.quorums.get(leaderOf(world.commits.head.piles));
    await quorum.swapHint('verify', 0n, { id: 'sim', repair: true, result: null }, 1000);
    await this.#until(
      () => 'verify does not end',
      200,
      async () => (await quorum.readHint('verify', 1000)).value?.result,
    );
  }

  async #until(failure, everyMs, done) {
    for (const endMs = this.scheduler.nowMs + RECOVERY_MS; !(await done()); await this.scheduler.sleep(everyMs))
      if (this.scheduler.nowMs > endMs) throw new Error(`Stuck: ${failure()}`);
  }

  #inTime(failure, work) {
    return work.finally(this.scheduler.after(RECOVERY_MS, () => this.world.fail(`Stuck: ${failure}`)));
  }
}

/** Runs one seed. `print` gets its trace, line by line. */
export async function simulate(seed, print = null) {
  const world = new World(seed, shapeOf, print);
  watchCollections((error) => world.fail(error));
  const failure = await world.scheduler.run(new Scenario(world).run()).then(
    () => null,
    (error) => error,
  );
  return { failure, counts: world.counts, events: world.scheduler.events, virtualMs: world.scheduler.nowMs };
}
