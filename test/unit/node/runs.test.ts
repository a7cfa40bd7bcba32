import { expect, test } from 'vitest';
import { blobId, channelOf, ORIGIN, positionOf } from '../../../src/disk/blob-id.js';
import { openDisk } from '../../../src/disk/open.js';
import { wentBack } from '../../../src/disk/runs/history.js';
import { firstConfig } from '../../../src/distconf/draft.js';
import { adoptionOf, registrationOf } from '../../../src/node/adoption.js';
import { RunCheck } from '../../../src/node/run-check.js';
import { Refill } from '../../../src/proxyproxy/disk-copies.js';
import { fenceOf } from '../../../src/proxyproxy/view.js';
import { MemoryStorage, specOf, testRuntime } from '../../support/memory.js';
import { memoryBridge } from '../../support/memory-bridge.js';

const channel = channelOf(7, 1);
const at = (step: number) => (step ? positionOf(1, step) : ORIGIN);
const id = (step: number) => blobId(channel, at(step), 0, 4);
const blob = (step: number, text = 'data') => ({ actor: null, ids: [id(step)], data: [Buffer.from(text)] });

async function open(storage: MemoryStorage, storeId: string, runtime = testRuntime()) {
  const parts = { storeId, folder: storage.folder(), index: storage.index.open() };
  return Object.assign(await openDisk(runtime, parts, storage.volumes.folder()), { stop: runtime.stop });
}

function registeredConfig() {
  const config = firstConfig(specOf('a', 'b'), { time: '', actor: '', reason: '' }, testRuntime().random);
  for (const node of config.nodes) node.storeId = node.name;
  return config;
}

test.each([
  ['an earlier run that got further', { id: 'second', number: 2, progress: [5, 1] }, false],
  ['the present run', { id: 'third', number: 3, progress: [9, 2] }, false],
  ['writes that the run never reached', { id: 'second', number: 2, progress: [7, 1] }, true],
  ['row syncs that the run never reached', { id: 'second', number: 2, progress: [6, 2] }, true],
  [
    'another run in the same place, though the store has counted past it',
    { id: 'lost', number: 3, progress: [7, 1] },
    true,
  ],
  ['a later run', { id: 'lost', number: 4, progress: [0, 0] }, true],
  ['a run that is no longer listed', { id: 'first', number: 1, progress: [3, 0] }, false],
  ['another incarnation', { incarnation: 'other', id: 'lost', number: 4, progress: [99, 9] }, false],
])('a store that was seen in %s', (_, seen, behind) => {
  const runs = [
    { id: 'second', reached: [6, 1] },
    { id: 'third', reached: [9, 2] },
  ];
  expect(wentBack({ incarnation: 'store', count: 3, runs }, { incarnation: 'store', ...seen })).toBe(behind);
});

test('damage to one list of runs changes nothing, and to both is damage', async () => {
  const storage = new MemoryStorage();
  let disk = await open(storage, 'a1');
  await disk.runs.countWrite();
  for (const names of [['runs.0'], ['runs.1'], ['runs.0', 'runs.1']]) {
    const seen = { ...disk.runs.run, progress: disk.runs.progress };
    disk.stop();
    for (const name of names) storage.files.get(name).flip(20);
    disk = await open(storage, 'a1');
    expect([disk.runs.distrust?.kind, wentBack(disk.runs.history, seen)]).toEqual([
      names.length === 2 ? 'damaged' : undefined,
      false,
    ]);
  }
});

test('a backup from a run that served alone is no fork, though nobody saw that run, and a later such run is', async () => {
  const storage = new MemoryStorage();
  const serveAlone = async (folder: MemoryStorage) => {
    const disk = await open(folder, 'a1');
    await disk.runs.serveWithout(['b']);
    disk.stop();
    return disk.runs.run;
  };
  await serveAlone(storage);
  const backup = Object.assign(new MemoryStorage(), { files: storage.clone().files, index: storage.index.clone() });
  const seen = { ...(await serveAlone(storage)), progress: [0, 0] };
  const servedWithout = async () => {
    const disk = await open(backup, 'a1');
    disk.stop();
    return disk.runs.since('b1', seen).servedWithout;
  };
  expect(await servedWithout()).toEqual([]);
  await serveAlone(backup);
  expect(await servedWithout()).toEqual(['b']);
});

test('a refill hides what a distrusted store holds until it is replaced, and a force recovery brings it back', async () => {
  const [config, self, storage] = [registeredConfig(), { node: 'b1', pile: 'b' }, new MemoryStorage()];
  const disk = await open(storage, 'b1');
  const adopt = async () => {
    config.generation += 1;
    await disk.runs.follow(registrationOf(config, self));
    await disk.adopt(adoptionOf(config, self, disk.runs));
    disk.serve();
  };
  const call = (method: string, request: object) =>
    disk.service[method]({ fence: fenceOf(config, config.groups[0]), ...request });
  const held = async () => (await call('get', { actor: null, ids: [id(1), id(2)] })).data.map(String);
  await adopt();
  for (const step of [1, 2]) await call('put', blob(step, 'past'));

  await disk.runs.condemn({ kind: 'rolled-back', cause: '' });
  await adopt();
  await expect(held()).rejects.toMatchObject({ code: 'RACE' });
  config.nodes[1].storeId = disk.runs.run.incarnation;
  config.piles[1].state = 'NOT_SYNCHRONIZED';
  await adopt();
  expect([disk.runs.distrust, await held()]).toEqual([null, []]);
  await call('put', blob(1, 'true'));
  expect(await held()).toEqual(['true']);

  config.epoch = { id: 'forced', forcedPile: 'b', partial: true };
  await adopt();
  expect(await held()).toEqual(['true', 'past']);
});

test('a process that is resumed from an image is found out, though its own work has carried it further', async () => {
  const config = registeredConfig();
  const crashes = [];
  const [a, b] = await Promise.all(
    ['a1', 'b1'].map(async (node) => {
      const runtime = testRuntime((error) => void crashes.push(`${node}: ${error}`));
      const { runs } = await open(new MemoryStorage(), node, runtime);
      const restart = () => new RunCheck(runtime, node, runs, () => config);
      return { node, runs, restart, check: restart() };
    }),
  );
  const frames = [];
  function connect() {
    const ends = [a, b].map((own, index) => {
      const other = [b, a][index];
      const send = (step) => {
        const trailer = own.check.trailerFor(ends[index]);
        frames.push(() => {
          other.check.onTrailer(ends[1 - index], trailer);
          if (step) other.check.onCheck(ends[1 - index], step);
        });
      };
      return {
        dialled: other.node,
        hello: { node: other.node, meta: { config, storeId: other.node, run: other.runs.run } },
        sendCheck: send,
      };
    });
    [a, b].forEach(({ check }, index) => check.onHello(ends[index]));
    for (const beats of [[], ends, ends]) {
      for (const end of beats) end.sendCheck(null);
      while (frames.length > 0) frames.shift()();
    }
    const outcome = a.check.outcomeOf(ends[0]);
    [a, b].forEach(({ check }, index) => check.onClose(ends[index]));
    return outcome;
  }
  expect([connect(), connect()]).toEqual([true, true]);

  // The run and its progress stay, and what it has received is as before the first link.
  b.check = b.restart();
  await b.runs.countWrite();
  expect(connect()).toBe(false);
  await expect.poll(() => crashes).toEqual([expect.stringMatching(/^b1: .*gone back in time/)]);
  expect([a.runs.distrust, b.runs.distrust?.kind]).toEqual([null, 'rolled-back']);
});

test('a rejoin deletes nothing on the word of a store that has missed collects, which is then refilled', async () => {
  const { proxy, direct, held, nodes, setStates, rejoin, bridge, disksIn, run } = await memoryBridge();
  const collect = (number: number) => ({
    actor: { tablet: 7, generation: 1 },
    keep: [id(number)],
    doNotKeep: [],
    order: { channel, previous: at(number - 1), number: at(number) },
    barriers: [{ channel, soft: at(number), hard: ORIGIN, number: at(number) }],
  });
  await proxy.put(blob(1));
  await proxy.collect(collect(1));
  // As if b1 had gone back to here, and nobody had noticed.
  await direct('a1', 'put', blob(2));
  await direct('a1', 'collect', collect(2));
  await proxy.put(blob(3));
  await proxy.collect(collect(3));
  expect([nodes.a1.disk.incomplete, nodes.b1.disk.incomplete?.cause]).toEqual([
    null,
    expect.stringContaining('missed'),
  ]);

  await setStates('DISCONNECTED', 'PRIMARY');
  await rejoin('a');
  expect(await held('a1')).toEqual([1, 2, 3].map(id));
  await run(new Refill({ ...bridge, pile: 'b' }, 0, disksIn('b')[0]));
  expect(await held('b1')).toEqual([1, 2, 3].map(id));
});
