import { describe, expect, test } from 'vitest';
import { startBucket } from '../../../src/buckets/tablet/tablet.js';
import { DEFAULT_SETTINGS } from '../../../src/config/settings.js';
import { channelOf, LAST_GENERATION, ORIGIN, positionOf } from '../../../src/disk/blob-id.js';
import { tabletKinds } from '../../../src/node/tablet-kinds.js';
import { catalogRecord, startCatalog } from '../../../src/tablets/catalog.js';
import { salvageCatalog } from '../../../src/tablets/catalog-salvage.js';
import { call, withBlobFaults } from '../../support/blob-faults.js';
import { testRuntime } from '../../support/memory.js';
import { memoryBridge } from '../../support/memory-bridge.js';

const DAMAGED = { code: 'DAMAGED' };

describe('the catalog', () => {
  async function catalogWorld() {
    const world = withBlobFaults(await memoryBridge());
    const context = (record = catalogRecord(world.bridge.config())) => ({
      runtime: testRuntime(),
      bridge: world.bridge,
      record,
    });
    async function create({ api }, name: string) {
      const entry = await api.reserve({ kind: 'bucket', name, groups: [0], sizeBytes: 0 }, call());
      await startBucket(context(entry), DEFAULT_SETTINGS);
      return api.open({ kind: 'bucket', name }, call());
    }
    return { ...world, context, create, catalog: await startCatalog(context()) };
  }

  test('draws no id that the disks know, and keeps those that are not deleted from the sweep', async () => {
    const { proxy, catalog, create } = await catalogWorld();
    await proxy.block({ tablet: 2, generation: LAST_GENERATION, issuer: 'deleted' });
    await proxy.block({ tablet: 4, generation: 3, issuer: 'unknown' });
    expect((await create(catalog, 'new')).id).toBe(5);
    expect(await catalog.api.list({})).toMatchObject({ entries: [{ name: 'new' }], reserved: [4], doomed: [] });
  });

  test('is rebuilt from the tablets, each under its own name', async () => {
    const world = await catalogWorld();
    const entries = [];
    for (const name of ['one', 'two', 'three', 'gone']) entries.push(await world.create(world.catalog, name));
    await world.proxy.block({ tablet: entries.pop().id, generation: LAST_GENERATION, issuer: 'deleted' });
    world.spoil('corrupt', world.idsWith('two', true)[0]);
    await expect(startCatalog(world.context())).rejects.toMatchObject(DAMAGED);
    expect((await salvageCatalog(world.context(), tabletKinds(DEFAULT_SETTINGS), true)).join()).toContain(
      'bucket two is listed again',
    );
    const catalog = await startCatalog(world.context());
    const listed = (await catalog.api.list({})).entries.map(({ id, name, groups }) => [id, name, groups]).sort();
    expect(listed).toEqual(entries.map(({ id, name, groups }) => [id, name, groups]));
    // A lost command may have said that a bucket has object lock.
    expect((await catalog.api.list({})).entries.map(({ hasLock }) => hasLock)).toEqual([true, true, true]);
    expect([await catalog.needsSalvage(), (await world.create(catalog, 'next')).id]).toEqual([false, 6]);
  });

  test('does not start empty when its whole log is gone', async () => {
    const world = await catalogWorld();
    const channel = channelOf(1, 1);
    await expect.poll(async () => (await world.proxy.barrierOf(channel)).soft).not.toBe(ORIGIN);
    const barriers = [{ channel: channelOf(1, 0), soft: ORIGIN, hard: positionOf(9, 0) }];
    await world.proxy.collect({ actor: null, keep: [], doNotKeep: [], barriers });
    await expect(startCatalog(world.context())).rejects.toMatchObject(DAMAGED);
  });
});
