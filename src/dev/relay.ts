// The process that carries all traffic between the piles of a local cluster, so that it can be cut without root.
import { readFileSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer, type Socket } from 'node:net';
import { required } from '../runtime/errors.js';
import { hostPort } from '../runtime/transport.js';
import { type Hop, type Layout, WITNESS_SITE, witnessLinkOf } from './layout.js';
import type { DevState } from './local-cluster.js';

const readState = (): DevState => JSON.parse(readFileSync(required(process.argv[2], 'state file'), 'utf8')) as DevState;
const { layout, isolated: isolatedAtStart } = readState();
let isolated = isolatedAtStart;
const isCut = ({ from, to }: Hop): boolean =>
  isolated.includes(to) || isolated.includes(to === WITNESS_SITE ? witnessLinkOf(from) : from);
const connections = new Map<Socket, { hop: Hop; cut: boolean }>();

function carry(hop: Hop, client: Socket): void {
  const connection = { hop, cut: isCut(hop) };
  const server = connection.cut ? null : connect({ ...hostPort(hop.target), noDelay: true });
  connections.set(client, connection);
  const close = (): void => {
    connections.delete(client);
    client.destroy();
    server?.destroy();
  };
  client.on('error', close).on('close', close);
  if (!server) return void client.resume();
  // A real partition is silent: bytes vanish, and neither side is told.
  const closeUnlessCut = (): void => {
    if (!connection.cut) close();
  };
  server.on('error', closeUnlessCut).on('close', closeUnlessCut);
  for (const [from, to] of [
    [client, server],
    [server, client],
  ] as const) {
    from.on('data', (bytes) => {
      if (!connection.cut && !to.write(bytes)) from.pause();
    });
    to.on('drain', () => from.resume());
  }
}

let opened = 0;
function openHops({ hops }: Layout): void {
  for (const hop of hops.slice(opened))
    createServer({ noDelay: true }, (client) => carry(hop, client)).listen(hostPort(hop.listen));
  opened = hops.length;
}
openHops(layout);

// Any request makes it read the state again.
createHttpServer((_, response) => {
  const state = readState();
  isolated = state.isolated;
  openHops(state.layout);
  for (const [client, connection] of connections) {
    if (connection.cut && !isCut(connection.hop)) client.destroy();
    connection.cut ||= isCut(connection.hop);
  }
  response.end();
}).listen(hostPort(required(layout.relay, 'relay address')));
