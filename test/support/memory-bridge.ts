import { DEFAULT_SETTINGS } from '../../src/config/settings.js';
import { nextLayout } from '../../src/controller/next-layout.js';
import { CopyJob } from '../../src/copy/copy-job.js';
import { Pacer } from '../../src/copy/pacer.js';
import { openDisk } from '../../src/disk/open.js';
import { disksOf, sidesOf } from '../../src/distconf/config.js';
import { firstConfig } from '../../src/distconf/draft.js';
import { Availability } from '../../src/groups/availability.js';
import { adoptionOf } from '../../src/node/adoption.js';
import { SUBMODES } from '../../src/piles/states.js';
import { CatchUp, DiskFill } from '../../src/proxyproxy/disk-copies.js';
import { PendingWaits } from '../../src/proxyproxy/pending-waits.js';
import { ProxyProxy } from '../../src/proxyproxy/proxy-proxy.js';
import { GroupSync } from '../../src/proxyproxy/syncer.js';
import { GroupVerify } from '../../src/proxyproxy/verifier.js';
import { fenceOf } from '../../src/proxyproxy/view.js';
import { Fault } from '../../src/runtime/fault.js';
import { Notifier } from '../../src/runtime/notifier.js';
import { MemoryStorage, specOf, testRuntime } from './memory.js';

/** The real disks, groups, proxy-proxy and copy jobs of one group pair in piles a and b, joined by function calls. */
export async function memoryBridge(pileA = 'none', pileB = 'none', lagTimeoutMs = 60_000) {
  const runtime = testRuntime();
  let config = firstConfig(specOf(`a:${pileA}`, `b:${pileB}`), { time: '', actor: '', reason: '' }, runtime.random);
  config.groups.length = 1;
  const nodes = {};
  const down = new Set<string>();
  const hooks = {
    beforeCall: (node: string, method: string, request): unknown => [node, method, request],
    afterCall: (node: string, method: string): unknown => [node, method],
  };

  /** Starts a node anew: after a power loss, or on an empty store. */
  async function restart(name: string, storeId = nodes[name]?.storeId ?? name, survives = undefined) {
    const storage = storeId === nodes[name]?.storeId ? nodes[name].storage : new MemoryStorage();
    nodes[name]?.runtime.stop();
    storage.losePower();
    storage.volumes.losePower(survives);
    const own = testRuntime();
    const disk = await openDisk(
      own,
      { storeId, folder: storage.folder(), index: storage.index.open() },
      storage.volumes.folder(),
    );
    if (disk.adopted) disk.serve();
    nodes[name] = { storeId, storage, runtime: own, disk };
  }
  for (const node of config.nodes) await restart(node.name, (node.storeId = node.name));

  const rpc = {
    async call(node, _service, method, request) {
      await hooks.beforeCall(node, method, request);
      if (down.has(node)) throw new Fault('UNREACHABLE', 'down');
      const reply = await nodes[node].disk.service[method](request);
      await hooks.afterCall(node, method);
      return reply;
    },
  };
  const isUp = (name: string) =>
    !down.has(name) && config.nodes.some((node) => node.name === name && node.storeId === nodes[name].storeId);
  const isLagging = (name: string) => Object.values(nodes).some(({ disk }) => disk.lagging.includes(name));
  const probe = async (name: string) => Boolean(await rpc.call(name, '', 'probe', {}));
  const availability = new Availability(runtime, { self: 'a1', lagTimeoutMs, isUp, isLagging, probe });
  const bridge = {
    rpc,
    pile: 'a',
    config: () => config,
    changes: new Notifier(),
    pendingWaits: new PendingWaits(runtime.clock),
    availability,
    rescue: async () => new Map(),
    rescueLog: async () => [],
  };
  const bridgeOf = (node: string) => ({ ...bridge, pile: node[0] });

  async function commit(edit: (draft) => unknown) {
    const next = structuredClone(config);
    next.generation += 1;
    edit(next);
    for (const pair of next.groups) pair.ppGeneration += 1;
    for (const { name, pile } of next.nodes) {
      const { disk } = nodes[name];
      await disk.adopt(adoptionOf(next, { node: name, pile }, disk.runs));
      disk.serve();
    }
    config = next;
    bridge.changes.notify();
  }

  const setStates = (a: string, b: string, submode = null) =>
    commit((draft) => {
      for (const [index, state] of [a, b].entries()) {
        const syncing = state === 'NOT_SYNCHRONIZED';
        Object.assign(draft.piles[index], { state, syncId: syncing ? 'sync' : null });
        for (const pair of draft.groups) pair.sides[index].submode = syncing ? submode : null;
      }
    });

  async function run(...streams) {
    const job = new CopyJob(
      runtime,
      new Pacer(
        () => config.copy,
        () => false,
      ),
      streams,
    );
    await job.run();
    return job.progress;
  }

  /** Runs the given stages, by number, and returns the bytes copied. */
  async function rejoin(
    pile: 'a' | 'b',
    stages = [0, 1, 2],
    during = async (stage: number): Promise<unknown> => stage,
  ) {
    const states = (state: string): [string, string] => (pile === 'b' ? ['PRIMARY', state] : [state, 'PRIMARY']);
    const syncId = runtime.random.id();
    let copiedBytes = 0;
    for (const stage of stages) {
      await setStates(...states('NOT_SYNCHRONIZED'), SUBMODES[stage]);
      config.piles.find(({ name }) => name === pile).syncId = syncId;
      await during(stage);
      copiedBytes += (await run(new GroupSync(bridge, 0, { pile, syncId, submode: SUBMODES[stage] }))).copiedBytes;
    }
    await setStates(...states('SYNCHRONIZED'));
    return copiedBytes;
  }

  const disksIn = (pile: string) => disksOf(sidesOf(config, pile)[0]);

  /** One step of the controller's, with any node that is down taken to have stayed away. Returns what it committed. */
  async function editLayout(pile: string, filled = (): string[] | null => null) {
    const peer = (name: string) => ({
      beat: down.has(name)
        ? null
        : { storeId: nodes[name].storeId, empty: nodes[name].disk.empty, lagging: nodes[name].disk.lagging },
    });
    const facts = {
      peer,
      awayMs: (name: string) => (down.has(name) ? Infinity : Number(!isUp(name))),
      missedMs: () => 0,
      hasSpace: () => true,
      filled,
    };
    let changes: string[];
    await commit((draft) => (changes = nextLayout(draft, pile, facts, DEFAULT_SETTINGS)));
    return changes;
  }

  /** Takes each incomplete disk through one stage of its blobs. */
  async function fill(pile: string, withoutVolumes = true) {
    const streams = sidesOf(config, pile)[0]
      .disks.filter((disk) => disk.fill ?? disk.successor)
      .map((disk) => new DiskFill(bridgeOf(pile), 0, disk.successor ?? disk, Boolean(disk.successor)));
    const progress = await run(...streams);
    await editLayout(pile, () => progress.named);
    if (withoutVolumes && disksIn(pile).some((disk) => disk.fill?.stage === 'volumes'))
      await editLayout(pile, () => []);
    return progress;
  }

  await setStates('PRIMARY', 'SYNCHRONIZED');
  const fence = () => fenceOf(config, config.groups[0]);
  const direct = (node: string, method: string, request = {}) =>
    nodes[node].disk.service[method]({ actor: null, fence: fence(), ...request });
  return {
    ...{
      bridge,
      nodes,
      down,
      hooks,
      restart,
      commit,
      setStates,
      rejoin,
      editLayout,
      fill,
      fence,
      direct,
      isLagging,
      disksIn,
      run,
    },
    proxy: new ProxyProxy(runtime, bridge, 0),
    held: async (node: string) =>
      (await direct(node, 'range', { after: '', before: '~' })).items
        .filter(({ stored }) => stored)
        .map(({ id }) => id),
    catchUp: (node: string) =>
      run(
        new CatchUp(
          bridgeOf(node),
          0,
          disksIn(node[0]).find((disk) => disk.node === node),
        ),
      ),
    verify: (repair = false) => run(new GroupVerify(bridge, 0, { kind: 'verify', job: runtime.random.id() }, repair)),
  };
}
