import { CopyJob } from '../../src/copy/copy-job.js';
import { Disk } from '../../src/disk/disk.js';
import { firstConfig } from '../../src/distconf/draft.js';
import { SUBMODES } from '../../src/piles/states.js';
import { ProxyProxy } from '../../src/proxyproxy/proxy-proxy.js';
import { Strain } from '../../src/proxyproxy/strain.js';
import { GroupSync } from '../../src/proxyproxy/syncer.js';
import { fenceOf } from '../../src/proxyproxy/view.js';
import { Fault } from '../../src/runtime/fault.js';
import { Notifier } from '../../src/runtime/notifier.js';
import { MemoryStorage, specOf, testRuntime } from './memory.js';

/** The real disks, proxy-proxy and syncer of piles a and b, joined by function calls. */
export async function memoryBridge() {
  const runtime = testRuntime();
  let config = firstConfig(specOf('a', 'b'), { time: '', actor: '', reason: '' }, runtime.random);
  const disks = {
    a1: new Disk(runtime, await new MemoryStorage().open()),
    b1: new Disk(runtime, await new MemoryStorage().open()),
  };
  const down = new Set<string>();
  const rpc = {
    async call(node, _service, method, request) {
      if (down.has(node)) throw new Fault('UNREACHABLE', 'down');
      return disks[node].service[method](request);
    },
  };
  const bridge = { rpc, pile: 'a', config: () => config, changes: new Notifier(), strain: new Strain(runtime.clock) };

  async function setStates(a: string, b: string, submode = null) {
    const next = structuredClone(config);
    for (const [index, state] of [a, b].entries()) {
      const syncing = state === 'NOT_SYNCHRONIZED';
      Object.assign(next.piles[index], { state, syncId: syncing ? 'sync' : null });
      for (const pair of next.groups) pair.sides[index].submode = syncing ? submode : null;
    }
    for (const pair of next.groups) pair.ppGeneration += 1;
    const fences = next.groups.map((pair) => fenceOf(next, pair));
    await disks.a1.adopt({ config: null, fences, syncing: a === 'NOT_SYNCHRONIZED' });
    await disks.b1.adopt({ config: null, fences, syncing: b === 'NOT_SYNCHRONIZED' });
    config = next;
    bridge.changes.notify();
  }

  /** Runs the given stages, by number, and returns the bytes copied. */
  async function rejoin(
    pile: 'a' | 'b',
    stages = [0, 1, 2],
    during = async (stage: number): Promise<unknown> => stage,
  ) {
    const states = (state: string): [string, string] => (pile === 'b' ? ['PRIMARY', state] : [state, 'PRIMARY']);
    let copiedBytes = 0;
    for (const stage of stages) {
      await setStates(...states('NOT_SYNCHRONIZED'), SUBMODES[stage]);
      await during(stage);
      const job = new CopyJob(runtime, [new GroupSync(bridge, 0, { pile, syncId: 'sync', submode: SUBMODES[stage] })]);
      await job.run();
      copiedBytes += job.progress.copiedBytes;
    }
    await setStates(...states('SYNCHRONIZED'));
    return copiedBytes;
  }

  await setStates('PRIMARY', 'SYNCHRONIZED');
  const fence = () => fenceOf(config, config.groups[0]);
  const direct = (node: string, method: string, request = {}) =>
    disks[node].service[method]({ actor: null, fence: fence(), ...request });
  const held = async (node: string) =>
    (await direct(node, 'range', { after: '', before: '~' })).items.filter(({ stored }) => stored).map(({ id }) => id);
  return { bridge, down, setStates, rejoin, fence, direct, held, proxy: new ProxyProxy(runtime, bridge, 0) };
}
