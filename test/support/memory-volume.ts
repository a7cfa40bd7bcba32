import { expect } from 'vitest';
import { hex } from '../../src/disk/blob-id.js';
import { LAYER_ROWS } from '../../src/disk/rows/requests.js';
import { rowName } from '../../src/disk/rows/row-names.js';
import { SUBMODES } from '../../src/piles/states.js';
import { Deadline, systemClock } from '../../src/runtime/clock.js';
import { Volume } from '../../src/volumes/client/volume.js';
import { startVolume } from '../../src/volumes/tablet/tablet.js';
import { testRuntime } from './memory.js';
import { memoryBridge } from './memory-bridge.js';

export const [BLOCK, MiB, GiB] = [4096, 2 ** 20, 2 ** 30];
export const block = (text: string) => Buffer.alloc(BLOCK, `${text};`);
export const textOf = (bytes: Buffer) => (bytes[0] === 0 ? '' : String(bytes).split(';')[0]);

/** A volume whose clock stands still, so that nothing is sealed until `idle` says so. */
export async function start(pileA = 'none', pileB = 'none') {
  const world = await memoryBridge(pileA, pileB);
  let tablet;
  let skewMs = 0;
  async function restartTablet(pile = 'a') {
    tablet?.runtime.stop();
    const clock = {
      ...systemClock,
      monotonicMs: () => skewMs,
      after: (delayMs, action) => systemClock.after(delayMs / 50, action),
    };
    const runtime = { ...testRuntime(), clock };
    const record = { id: 2, kind: 'volume', name: 'unit', groups: [0, 0], mayBeNew: !tablet };
    tablet = { runtime, ...(await startVolume({ runtime, bridge: { ...world.bridge, pile }, record })) };
  }
  await restartTablet();
  const api = new Proxy(
    {},
    {
      get: (_, method) => (request) =>
        tablet.api[method](request, { requestId: null, deadline: new Deadline(systemClock, 30_000) }),
    },
  );
  const connect = async (version = undefined) =>
    new Volume(systemClock, api, 4 * GiB, { session: '', known: (await api.mark({})).mark, hold: null, version });
  const volume = await connect();

  async function steps(method: string, request: object, each: (reply) => unknown) {
    for (let after = 0; after !== null;) {
      const reply = await api[method]({ ...request, after });
      each(reply);
      after = reply.next;
    }
  }
  async function copy(...nodes: string[]) {
    let copiedBytes = 0;
    await steps('copy', { generation: 0, group: 0, nodes }, (reply) => (copiedBytes += reply.copiedBytes));
    return copiedBytes;
  }
  const all = () => [...world.disksIn('a'), ...world.disksIn('b')].map(({ node }) => node);
  // A node that left the group and came back may still have the files of its old share.
  const fileOn = (node: string, row = 0, layer = 0) => {
    const { since = 0 } = world.disksIn(node[0]).find((disk) => disk.node === node);
    return world.nodes[node].storage.volumes.files.get(rowName(hex(since, 12), 2, layer * LAYER_ROWS + row));
  };
  return {
    ...world,
    ...{ api, volume, connect, restartTablet, copy, all, fileOn },
    tablet: () => tablet,
    write: (offset: number, text: string, sync = false) => volume.write(offset, block(text), sync),
    read: async (offset: number) => textOf(Buffer.concat(await volume.read(offset, BLOCK))),
    on: (node: string, offset: number) =>
      textOf(fileOn(node, Math.floor(offset / GiB)).read(MiB + (offset % GiB), BLOCK)),
    states: () => Object.fromEntries(tablet.volume.report().replicas.map(({ node, state }) => [node, state])),
    async idle(leftOpen = 0) {
      await expect.poll(() => ((skewMs += 3000), tablet.volume.report().openRegions), { interval: 5 }).toBe(leftOpen);
    },
    /** Its name is also its id. Returns whether it was committed. */
    async snapshot(id: string, between = async () => {}) {
      await api.freeze({
        snapshot: { id, name: id, createdMs: 0, sizeBytes: 4 * GiB, scheduled: false },
        pause: false,
      });
      await between();
      const commit = await api.secure({ id });
      await api.conclude({ id, commit });
      return commit;
    },
    readIn: async (snapshot: string, offset: number) =>
      textOf(Buffer.concat(await (await connect({ snapshot })).read(offset, BLOCK))),
    async merge(each = async () => {}) {
      while (!(await api.merge({})).done) await each();
    },
    async verify(repair = false) {
      const named = [];
      await steps('verify', { repair }, ({ tally }) => named.push(...tally.named));
      return named;
    },
    async rejoinB(during = async () => {}) {
      await world.rejoin('b');
      await world.setStates('PRIMARY', 'NOT_SYNCHRONIZED', SUBMODES[2]);
      const [copiedBytes] = await Promise.all([copy(...world.disksIn('b').map(({ node }) => node)), during()]);
      await world.setStates('PRIMARY', 'SYNCHRONIZED');
      return copiedBytes;
    },
  };
}
