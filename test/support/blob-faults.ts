import { Deadline, systemClock } from '../../src/runtime/clock.js';
import type { memoryBridge } from './memory-bridge.js';

export const call = () => ({ requestId: null, deadline: new Deadline(systemClock, 30_000) });

/** Lets blobs of a memory bridge be corrupt or missing until they are stored again, and lets it rescue from piles that are up. */
export function withBlobFaults<World extends Awaited<ReturnType<typeof memoryBridge>>>(world: World) {
  const faults = new Map<string, 'corrupt' | 'missing'>();
  const contents = new Map<string, Buffer>();
  const { rpc } = world.bridge;
  const send = rpc.call;
  const masked = (node: string, reply) => {
    const stateOf = (id: string) => faults.get(`${node} ${id}`);
    const facts = (item) => (stateOf(item.id) === 'missing' ? { ...item, stored: false } : item);
    if (Array.isArray(reply)) return reply.map(facts);
    if (reply?.items)
      return { ...reply, items: reply.items.map(facts).filter((one) => !one.id || one.stored || one.keep) };
    if (!reply?.corrupt) return reply;
    return {
      ids: reply.ids.filter((id) => !stateOf(id)),
      data: reply.data.filter((_, index) => !stateOf(reply.ids[index])),
      corrupt: reply.ids.filter((id) => stateOf(id) === 'corrupt'),
    };
  };
  rpc.call = async (node, service, method, request) => {
    const reply = await send(node, service, method, request);
    for (const [index, id] of method === 'put' ? request.ids.entries() : []) {
      contents.set(id, request.data[index]);
      if (request.mend || faults.get(`${node} ${id}`) === 'missing') faults.delete(`${node} ${id}`);
    }
    return masked(node, reply);
  };
  const stores = () =>
    Object.keys(world.nodes)
      .filter((node) => !world.down.has(node))
      .flatMap((node) => world.nodes[node].disk.sharesOf(0).map(({ store }) => ({ node, store })));
  world.bridge.rescue = async (_, ids) => {
    const replies = await Promise.all(stores().map(async ({ node, store }) => masked(node, await store.get(ids))));
    return new Map(replies.flatMap((reply) => reply.ids.map((id, index) => [id, reply.data[index]])));
  };
  world.bridge.rescueLog = async (_, channel) =>
    stores().flatMap(({ store }) => store.range(channel, `${channel}~`).items.map(({ id }) => id));
  return {
    ...world,
    faults,
    /** The ids of the blobs that were ever stored with this text, in the log or in the other channels. */
    idsWith: (text: string, inLog: boolean) =>
      [...contents]
        .filter(([id, bytes]) => (id.slice(8, 10) === '00') === inLog && bytes.includes(text))
        .map(([id]) => id),
    spoil(how: 'corrupt' | 'missing', id: string, nodes = ['a1', 'b1']) {
      for (const node of nodes) faults.set(`${node} ${id}`, how);
    },
  };
}
