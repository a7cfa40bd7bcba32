import fc from 'fast-check';
import { expect } from 'vitest';
import { Fault } from '../../src/runtime/fault.js';
import { BLOCK, GiB, MiB, start } from './memory-volume.js';
import { turns } from './turns.js';

/** Uses a volume in memory while its replicas fail, and checks that flushed data is kept and reads agree. */
export async function volumeUnderFaults(seed: number) {
  const dice = fc.sample(fc.noBias(fc.nat(1e6)), { seed, numRuns: 20_000 });
  let thrown = 0;
  const roll = (sides: number) => dice[thrown++ % dice.length] % sides;
  const world = await start('mirror-3', seed % 2 ? 'block-4-2' : 'none');
  const { down, hooks, volume } = world;
  const offsets = [0, BLOCK, MiB, GiB, GiB + BLOCK, 2 * GiB + 64 * MiB];
  /** What a block may hold now, and what after a power loss everywhere. */
  const possible = new Map(offsets.map((offset) => [offset, { now: [''], durable: [''] }]));
  let sequence = 0;

  const write = async (offset: number) => {
    const [text, sync, state] = [roll(6) ? `v${++sequence}` : '', roll(4) === 0, possible.get(offset)];
    for (const values of [state.now, state.durable]) values.push(text);
    await (text ? world.write(offset, text, sync) : volume.zero(offset, BLOCK, sync, false));
    Object.assign(state, { now: [text], ...(sync && { durable: [text] }) });
  };
  const writes = async () => void (await Promise.allSettled(offsets.filter(() => roll(2)).map(write)));
  const check = async () => {
    for (const [offset, state] of possible) {
      const found = await world.read(offset);
      expect(state.now, `offset ${offset}`).toContain(found);
      state.now = [found];
    }
  };

  for (let round = 0; round < 40; round++) {
    const pile = seed % 2 ? 'ab'[roll(2)] : 'a';
    const { node } = world.disksIn(pile)[roll(world.disksIn(pile).length)];
    const fault = roll(7);
    if (roll(2)) down.add(node);
    await writes();
    if (fault === 0) {
      // The tablet dies with writes on some of the replicas.
      const { runtime } = world.tablet();
      let calls = roll(20);
      hooks.beforeCall = () => {
        if (calls-- > 0) return;
        runtime.stop();
        throw new Fault('STOPPED', 'killed');
      };
      await writes();
      runtime.stop();
      await turns(20);
      hooks.beforeCall = () => {};
      await world.restartTablet('ab'[roll(2)]);
    } else if (fault === 1) await world.restart(world.all()[roll(world.all().length)], undefined, () => roll(2) === 0);
    else if (fault === 2) {
      await volume.flush();
      await check();
      for (const state of possible.values()) state.durable = [...state.now];
      await writes();
      world.tablet().runtime.stop();
      await turns(20);
      for (const name of world.all()) await world.restart(name, undefined, () => roll(2) === 0);
      for (const state of possible.values()) state.now = [...state.durable];
      await world.restartTablet();
    } else if (fault === 3) {
      down.clear();
      await world.restartTablet();
      await world.setStates('PRIMARY', 'DISCONNECTED');
      await writes();
      await world.rejoinB(writes);
    } else if (fault === 4 && down.has(node)) {
      await world.editLayout(pile);
      for (let stage = 0; stage < 2; stage++) await world.fill(pile);
    } else if (fault === 5) await world.idle();
    await check();
    await check();
    down.clear();
    for (const name of world.all()) await world.catchUp(name);
    if (roll(3) > 0) await Promise.all([world.copy(...world.all()), writes()]);
    expect(await world.verify()).toEqual([]);
  }
  await world.copy(...world.all());
  await world.idle();
  await check();
  for (const [offset, { now }] of possible) {
    const holders = world.all().filter((node) => world.fileOn(node, Math.floor(offset / GiB)));
    expect(new Set(holders.map((node) => world.on(node, offset)))).toEqual(new Set(now));
  }
}
