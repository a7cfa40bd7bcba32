import { audit } from './audit.js';
import { Caretaker } from './caretaker.js';
import { watchCollections } from './collections.js';
import { Disasters } from './disasters.js';
import { Holders } from './holders.js';
import { Losses } from './losses.js';
import { Mishaps } from './mishaps.js';
import { Nemesis } from './nemesis.js';
import { simPort } from './sim-port.js';
import { Sites } from './sites.js';
import { PAIR as VOLUME_PAIR, SnapshotWorkload } from './snapshots.js';
import { startAtFirstLevel } from './upgrade.js';
import { VersionWorkload } from './versions.js';
import { BUCKETS, VOLUME, Workload } from './workload.js';
import { World } from './world.js';

const [ONE, TWO, PAIR, TRIO, MIRROR, SPARE, ERASURE] = [
  ['none', 1],
  ['none', 2],
  ['mirror-2', 2],
  ['mirror-2', 3],
  ['mirror-3', 3],
  ['mirror-3', 4],
  ['block-4-2', 7],
];

/** Small clusters are cheap, so they are the most. */
const SHAPES = [
  [36, [ONE, ONE]],
  [10, [TWO, ONE]],
  [16, [ONE, ONE, ONE]],
  [12, [MIRROR, ONE]],
  [12, [SPARE, ONE]],
  [8, [ONE, SPARE]],
  [3, [MIRROR, SPARE]],
  [3, [ONE, ERASURE]],
];
const PAIR_SHAPES = [
  [5, [PAIR, ONE]],
  [3, [ONE, PAIR]],
  [3, [TRIO, ONE]],
  [2, [PAIR, PAIR]],
];
/** No other pile can make up for a mistake here. */
const LONE_SHAPES = [
  [6, [PAIR]],
  [2, [TRIO]],
  [1, [MIRROR]],
  [1, [ONE]],
];
const SITE_SHAPES = [
  [3, [ONE]],
  [1, [PAIR]],
  [3, [ONE, ONE]],
  [1, [PAIR, ONE]],
  [3, [ONE, ONE, ONE]],
];

function shapeOf(dice, { sites, pairs, mishaps, versions }) {
  const witness = dice.chance(0.5);
  const piles = dice.weighted(
    sites ? SITE_SHAPES : pairs ? [...PAIR_SHAPES, ...(mishaps ? [] : LONE_SHAPES)] : [...SHAPES, ...PAIR_SHAPES],
  );
  const plannedOnly = !sites && dice.chance(0.08);
  const settings = {
    requestTimeout: '4s',
    lagTimeout: '1s',
    detectionTime: '1500ms',
    replaceAfter: dice.pick(['2s', '10min']),
    cooldown: '1s',
    drainGrace: '200ms',
    drainTimeout: '5s',
    uploadExpiry: '4s',
    // A small cache makes small tables, so that a few keys are enough for runs and merges.
    indexCache: dice.pick(versions ? ['64KiB', '512KiB'] : ['64KiB', '512KiB', '512KiB', '64MiB']),
  };
  const upgrades =
    versions && !sites && !mishaps && piles.flat().every((word) => word !== 'mirror-2') && dice.chance(0.4);
  return {
    piles,
    witness,
    auto: witness && dice.chance(0.5),
    settings,
    plannedOnly,
    upgrades,
    skewed: dice.chance(0.3),
  };
}

class Scenario {
  constructor(world, { mishaps: onlyMishaps, holders, sites, snapshots, versions }) {
    const { dice, scheduler } = world;
    const nemesis = new Nemesis(world, dice.pick([1500, 6000]));
    Object.assign(this, {
      onlyMishaps,
      holders,
      sites,
      snapshots,
      versions,
      world,
      scheduler,
      dice,
      nemesis,
      caretaker: new Caretaker(world, nemesis),
    });
  }

  async run() {
    const { world, dice, nemesis, caretaker } = this;
    const { plannedOnly } = world.shape;
    world.say('scenario', JSON.stringify(world.shape));
    await this.#create();
    const say = ({ startMs, ...operation }) =>
      world.print &&
      world.say('client', `${JSON.stringify({ ...operation, endMs: undefined })} since ${(startMs / 1000).toFixed(4)}`);
    const parts = () => [simPort(world), dice, { pauseMs: [5, dice.pick([300, 1000, 1500])], say }];
    const workload = this.holders
      ? new Holders(world, nemesis)
      : this.snapshots
        ? new SnapshotWorkload(world, ...parts())
        : this.versions
          ? new VersionWorkload(world, ...parts())
          : new Workload(...parts());
    if (!this.holders && dice.chance(0.15)) await workload.fill();
    workload.start();
    workload.ended.catch((error) => world.fail(error));

    await this.#strike();
    await caretaker.inTime('a command does not end', nemesis.mendAll());
    await caretaker.heal();
    // Last, since later writes would cover up one that the rejoin missed.
    if (!plannedOnly && dice.chance(0.3)) {
      await caretaker.inTime('a rejoin does not end', nemesis.rejoinPastSlowNode());
      await caretaker.heal();
    }
    await caretaker.inTime('a request does not end', workload.stop());
    if (plannedOnly && workload.failures.length > 0)
      throw new Error(`Planned work failed a request: ${workload.failures[0]}`);

    await caretaker.heal();
    if (!this.holders && this.#hasTwoCopies() && dice.chance(0.15)) await this.#rot(workload);
    await this.#check(workload);
    if (workload.blocks.flat().some(({ result }) => result === 'lost')) world.count('a flush that reported a loss');
    if (
      plannedOnly ||
      this.holders ||
      this.snapshots ||
      !this.#hasTwoPiles() ||
      !dice.chance(this.onlyMishaps ? 0.5 : 0.16)
    )
      return;
    await new (dice.chance(0.65) ? Disasters : Losses)(world, nemesis, caretaker).strike();
    await this.#check(workload);
  }

  /** Mishaps and disasters need another pile to fall back on, and the same piles all along. */
  #hasTwoPiles() {
    return !this.sites && this.world.spec.piles.length > 1;
  }

  #hasTwoCopies() {
    const { piles } = this.world.spec;
    return piles.length > 1 || piles[0].redundancy !== 'none';
  }

  async #create() {
    const { world, caretaker } = this;
    const startAll = () => [...world.nodes.values()].forEach((node) => world.start(node));
    if (!world.shape.upgrades) startAll();
    await caretaker.operator.init();
    if (world.shape.upgrades) this.endUpgrade = await startAtFirstLevel(world, caretaker.operator);
    startAll();
    await caretaker.until(
      () => 'the cluster does not start',
      50,
      () =>
        [...world.nodes.values()].every(({ storageNode }) =>
          storageNode?.report().config?.nodes.every(({ storeId }) => storeId),
        ),
    );
    const { objects, volumes } = world.nodes.get('a1').storageNode;
    await Promise.all([
      ...BUCKETS.map((name) => objects.createBucket(name)),
      ...[VOLUME.name, ...(this.snapshots ? VOLUME_PAIR : [])].map((name) => volumes.create(name, VOLUME.sizeBytes)),
    ]);
  }

  async #strike() {
    const { world, scheduler, dice, nemesis } = this;
    const { plannedOnly } = world.shape;
    const mishaps =
      !plannedOnly &&
      !world.shape.upgrades &&
      this.#hasTwoPiles() &&
      dice.chance(this.onlyMishaps ? 1 : 0.45) &&
      new Mishaps(world, nemesis, this.caretaker);
    const sites = this.sites && new Sites(world, nemesis, this.caretaker);
    const calmMs = dice.pick([1000, 4000]);
    await scheduler.sleep(dice.between(50, 1000));
    if (!plannedOnly && dice.chance(0.3)) nemesis.replaceDisk();
    else if (!plannedOnly && !sites && world.spec.piles.length === 1 && dice.chance(0.4)) await nemesis.loseEtcd();
    const strikes = 2 + (this.onlyMishaps ? 0 : dice.below(this.holders || sites ? 12 : dice.pick([10, 20, 40])));
    const mishapsAt = [dice.below(strikes), dice.below(3 * strikes)];
    const upgradedAt = this.endUpgrade && dice.below(Math.min(4, strikes));
    for (let strike = 0; strike < strikes; strike++) {
      if (strike === upgradedAt && this.endUpgrade()) world.count('an upgrade of buckets');
      if (mishaps && dice.chance(0.15)) mishaps.backUp();
      if (mishaps && mishapsAt.includes(strike)) await mishaps.strike();
      if (sites && dice.chance(0.4)) await sites.strike();
      if (this.versions && !sites && dice.chance(0.15)) nemesis.growPool();
      void (plannedOnly ? nemesis.planned() : nemesis.strike());
      await scheduler.sleep(dice.between(20, calmMs));
    }
    if (sites) sites.end();
  }

  /** What the clients saw must keep the promises, and every disk must come to hold what they read last. */
  async #check(workload) {
    const { world, caretaker } = this;
    let blocks;
    let flaw = 'the copies were not looked at';
    await caretaker.until(
      () => `the copies are wrong: ${flaw}`,
      2000,
      async () => {
        blocks ??= await caretaker.inTime('a read does not end', workload.readAll());
        const breach = world.commits.fork ?? workload.check(world);
        if (breach) throw new Error(`A promise is broken: ${breach}`);
        await caretaker.heal();
        return !(flaw = await caretaker.inTime('the audit does not end', audit(world, blocks, workload.snapshots)));
      },
    );
  }

  /** Reads must go around flipped bits, and `verify --repair` mend them. */
  async #rot(workload) {
    await workload.readAll();
    this.nemesis.rot(
      [...workload.objects.values(), ...workload.blocks]
        .flatMap((history) =>
          history.slice(-12).flatMap(({ result }) => [result].flat().filter((value) => /^[vb]\d+$/.test(value))),
        )
        .filter((value, index, all) => all.indexOf(value) === index),
    );
    if (this.dice.chance(0.5)) await workload.readAll();
    await this.caretaker.repair();
  }
}

/**
 * Runs one seed. With `mishaps` it is a short one that is sure to have some, and with `holders` its clients are rivals
 * for one volume. With `sites` piles come and go, and likewise with `snapshots` and `versions`. `pairs` takes only clusters of one
 * pile or with `mirror-2`. `print` gets its trace, line by line.
 */
export async function simulate(seed, mode = {}, print = null) {
  const world = new World(seed, (dice) => shapeOf(dice, mode), print);
  watchCollections(
    (error) => world.fail(error),
    () => world.damaged,
  );
  const failure = await world.scheduler.run(new Scenario(world, mode).run()).then(
    () => null,
    (error) => error,
  );
  return { failure, counts: world.counts, events: world.scheduler.events, virtualMs: world.scheduler.nowMs };
}
