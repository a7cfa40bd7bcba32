// The clients that hold a volume in the simulator. Both kinds speak real NBD, and send again what was not answered.
import { AttachedVolume } from '../../dist/attach/attached-volume.js';
import { Uplink } from '../../dist/attach/uplink.js';
import { Negotiation } from '../../dist/frontends/nbd/client.js';
import { Failure } from '../../dist/frontends/nbd/export.js';
import { COMMAND, COMMAND_FLAG, ERRNO } from '../../dist/frontends/nbd/protocol.js';
import { sleep, within } from '../../dist/runtime/clock.js';
import { VOLUME } from './workload.js';

/** Makes attach flush by itself now and then. */
const MAX_UNFLUSHED_BYTES = 24 * 4096;

const nodesOf = (world) => [...world.nodes.values()].map(({ name, pile }) => ({ name, pile, address: name }));

/** The real `volume attach`, less its local socket. `onLoss` hears that it could not hide one. */
export function attach(world, process, hold, onLoss) {
  const runtime = world.runtimeOf(process);
  const log = {
    warn: () => world.count('a replay by attach'),
    error: onLoss,
  };
  const device = new AttachedVolume(log, MAX_UNFLUSHED_BYTES);
  const dialer = { connect: (host) => world.network.dialNbd(process, host) };
  const uplink = new Uplink(runtime, device, { volume: VOLUME.name, hold, nodes: nodesOf(world), dialer });
  return { device, ready: uplink.ready, ended: uplink.run(), release: () => uplink.release() };
}

/** Like QEMU with `reconnect-delay`, behind a balancer that gives up on a silent node. It may leave that socket open. */
export function reconnecting(world, process, exportName) {
  const { dice } = world;
  const { clock } = process;
  const patienceMs = dice.pick([300, 1500]);
  let connection = null;
  const connect = async () => {
    for (;;) {
      const stream = world.network.dialNbd(process, dice.pick(nodesOf(world)).name);
      const opening = Negotiation.begin(stream).then((negotiation) => negotiation.go(exportName));
      const channel = await within(clock, 3 * patienceMs, opening, 'it').catch(() => stream.destroy());
      if (channel) return channel;
      await sleep(clock, dice.between(20, 300));
    }
  };
  const send = async (request, payload) => {
    for (;;) {
      const used = (connection ??= connect());
      const channel = await used;
      try {
        return await within(clock, patienceMs, channel.request({ flags: 0, ...request }, payload), 'it');
      } catch (error) {
        if (error instanceof Failure) throw error;
        if (connection !== used) continue;
        connection = null;
        world.count('a request sent again by a stock client');
        if (dice.chance(0.5)) channel.wire.stream.destroy();
      }
    }
  };
  const fua = (sync) => (sync ? COMMAND_FLAG.fua : 0);
  const device = {
    read: (offset, length) => send({ command: COMMAND.read, offset, length }),
    write: (offset, data, sync) =>
      send({ command: COMMAND.write, flags: fua(sync), offset, length: data[0].length }, data),
    zero: (offset, length, sync) => send({ command: COMMAND.trim, flags: fua(sync), offset, length }),
    flush: () =>
      send({ command: COMMAND.flush, offset: 0, length: 0 }).then(
        () => true,
        (error) => (error.errno === ERRNO.io ? false : Promise.reject(error)),
      ),
  };
  const release = async () =>
    within(clock, patienceMs, (await (connection ?? connect())).disconnect(), 'it').catch(() => {});
  return { device, ready: (connection = connect()), ended: new Promise(() => {}), release };
}
