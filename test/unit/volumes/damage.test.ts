import { describe, expect, test } from 'vitest';
import { SUBMODES } from '../../../src/piles/states.js';
import { Fault } from '../../../src/runtime/fault.js';
import { salvageVolume } from '../../../src/volumes/tablet/salvage.js';
import { withBlobFaults } from '../../support/blob-faults.js';
import { testRuntime } from '../../support/memory.js';
import { BLOCK, block, GiB, MiB, start as startVolume } from '../../support/memory-volume.js';

const DAMAGED = { code: 'DAMAGED' };

describe('a volume', () => {
  const record = { id: 2, kind: 'volume', name: 'unit', groups: [0, 0], mayBeNew: false, sizeBytes: 4 * GiB };
  const salvage = ({ bridge }) => salvageVolume({ runtime: testRuntime(), bridge, record }, true);

  test('that lost the opening of a region is salvaged with its data', async () => {
    const world = withBlobFaults(await startVolume());
    await world.write(0, 'first', true);
    await world.write(GiB, 'second', true);
    await world.idle();
    world.spoil('corrupt', world.idsWith('open', true).at(-1));
    await expect(world.restartTablet()).rejects.toMatchObject(DAMAGED);
    expect(await salvage(world)).toEqual([
      'writes that were not flushed, and changes of who holds the volume, may be lost',
    ]);
    await world.restartTablet();
    expect([await world.read(0), await world.read(GiB), await world.verify()]).toEqual(['first', 'second', []]);
  });

  test('that lost the exclusion of a pile does not take that pile for current', async () => {
    const world = withBlobFaults(await startVolume());
    await world.write(0, 'old', true);
    await world.setStates('PRIMARY', 'DISCONNECTED');
    world.down.add('b1');
    await world.write(0, 'new', true);
    await world.idle();
    world.spoil('corrupt', world.idsWith('exclude', true)[0]);
    world.tablet().runtime.stop();
    await salvage(world);
    await world.restartTablet();
    world.down.clear();
    await world.rejoinB();
    expect(world.on('b1', 0)).toBe('new');
  });

  test('is not outvoted by a pile that rejoined while it was stopped, and names where they differ', async () => {
    const world = withBlobFaults(await startVolume('none', 'mirror-3'));
    await world.write(0, 'old', true);
    await world.setStates('PRIMARY', 'DISCONNECTED');
    await world.write(0, 'new', true);
    await world.idle();
    world.tablet().runtime.stop();
    await world.rejoin('b');
    world.spoil('corrupt', world.idsWith('exclude', true)[0], world.all());
    expect(await salvage(world)).toContainEqual(expect.stringContaining('4096 bytes at offset 0 differ'));
    await world.restartTablet();
    expect(await world.read(0)).toBe('new');
  });

  test.each([
    ['SYNCHRONIZED', '4096 bytes at offset 0 differ', 'new'],
    ['DISCONNECTED', 'while pile b was last out of sync may read as older data', 'old'],
  ])('is salvaged in a pile that went past it, with the other %s', async (state, warning, value) => {
    const world = withBlobFaults(await startVolume());
    await world.write(0, 'old', true);
    await world.setStates('PRIMARY', 'DISCONNECTED');
    await world.write(0, 'new', true);
    await world.idle();
    world.tablet().runtime.stop();
    await world.rejoin('b');
    await world.commit((draft) => (draft.piles[1].passedLoss = true));
    world.spoil('corrupt', world.idsWith('exclude', true)[0], world.all());
    await world.setStates(state, 'PRIMARY');
    expect(await salvage({ bridge: { ...world.bridge, pile: 'b' } })).toContainEqual(expect.stringContaining(warning));
    await world.restartTablet('b');
    expect(await world.read(0)).toBe(value);
  });

  test('whose salvage is killed does not take its own empty file for the data of a pile that is away', async () => {
    const world = withBlobFaults(await startVolume());
    await world.write(0, 'in both', true);
    await world.setStates('PRIMARY', 'DISCONNECTED');
    world.down.add('b1');
    for (const offset of [64 * MiB, GiB]) await world.write(offset, 'only in a', true);
    await world.idle();
    world.tablet().runtime.stop();
    world.spoil('corrupt', world.idsWith('open', true).at(-1));
    const { replicas } = world.nodes.a1.disk;
    await replicas.remove(() => true);
    let created = false;
    world.hooks.beforeCall = (_, method) => {
      if (created && method === 'put') throw new Fault('INTERNAL', 'killed');
      created ||= method === 'createRow';
    };
    await expect(salvage(world)).rejects.toThrow('killed');
    world.hooks.beforeCall = () => {};
    await world.restartTablet();
    expect(world.tablet().volume.lost()).toEqual(
      [0, 64 * MiB].map((offset) => `the ${64 * MiB} bytes at offset ${offset}`),
    );
  });

  test('names a region that no pile in sync has, and a salvage makes it writable again', async () => {
    const world = await startVolume();
    await world.write(0, 'kept', true);
    await world.setStates('PRIMARY', 'DISCONNECTED');
    await world.write(GiB, 'only in a', true);
    await world.idle();
    await world.rejoin('b');
    await world.setStates('DISCONNECTED', 'PRIMARY');
    await world.restartTablet('b');
    await expect(world.read(GiB)).rejects.toMatchObject({ code: 'CORRUPT' });
    expect(world.tablet().volume.lost()).toEqual([`the ${64 * MiB} bytes at offset ${GiB}`]);
    expect(await salvage(world)).toEqual([expect.stringMatching(`offset ${GiB} are lost, and will read as zeros`)]);
    await world.restartTablet('b');
    await world.write(GiB + BLOCK, 'again');
    expect(await Promise.all([0, GiB, GiB + BLOCK].map(world.read))).toEqual(['kept', '', 'again']);
    expect(world.tablet().needsSalvage()).toBe(false);
  });

  test('is copied past a lost block, which fails on the target too once that is accepted', async () => {
    const world = await startVolume();
    await world.write(0, 'old', true);
    await world.setStates('PRIMARY', 'DISCONNECTED');
    for (const offset of [0, 2 * MiB, 64 * MiB]) await world.write(offset, 'new', true);
    await world.idle();
    world.fileOn('a1').write(MiB, block('rot'));
    await world.setStates('PRIMARY', 'NOT_SYNCHRONIZED', SUBMODES[2]);
    const copy = async (atLoss: string) => {
      const [skip, lost] = [[], []];
      for (let after = 0; after !== null;) {
        const step = await world.api.copy({ generation: 0, group: 0, nodes: ['b1'], after, skip, atLoss });
        lost.push(...(step.lost ?? []));
        if (step.left) skip.push(step.left.region);
        after = step.next;
      }
      return { skip, lost };
    };
    const lost = [{ offset: 0, length: BLOCK }];
    for (const atLoss of ['stop', 'spare']) expect(await copy(atLoss)).toEqual({ skip: [0], lost });
    expect([0, 2 * MiB, 64 * MiB].map((offset) => world.on('b1', offset))).toEqual(['old', 'new', 'new']);
    expect(await copy('accept')).toEqual({ skip: [], lost });
    expect(world.tablet().volume.lost()).toEqual(['the 4096 bytes at offset 0']);
    await world.setStates('DISCONNECTED', 'PRIMARY');
    await expect(world.read(0)).rejects.toMatchObject({ code: 'CORRUPT' });
    await world.write(0, 'again');
    expect([await world.read(0), world.tablet().volume.lost()]).toEqual(['again', []]);
  });
});
