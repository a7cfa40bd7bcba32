import { connect, type TcpNetConnectOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import { nbdTrustOf } from '../config/credentials.js';
import type { ClusterSpec } from '../config/schema.js';
import { SOCKET_OPTIONS } from '../frontends/nbd/protocol.js';
import { Slabs } from '../frontends/nbd/slabs.js';
import { routed } from '../runtime/address.js';
import { PilebridgeError } from '../runtime/errors.js';
import { dialNode } from '../runtime/tls.js';
import { hostPort } from '../runtime/transport.js';
import type { Dialer, NbdNode } from './node-link.js';

/** Finds a node's host that has restarted without closing its connections. */
const KEEPALIVE_MS = 5000;

export function nbdNodesOf({ piles, routes }: ClusterSpec): NbdNode[] {
  const nodes = piles.flatMap(({ name: pile, nodes: all }) =>
    all.flatMap(({ name, nbd }) => (nbd ? { name, pile, address: routed(routes, nbd) } : [])),
  );
  if (nodes.length > 0) return nodes;
  throw new PilebridgeError('BAD_CLUSTER_FILE', 'No node has an "nbd" address.', 'Give the nodes one.');
}

const optionsFor = (address: string): TcpNetConnectOpts => ({
  ...hostPort(address),
  ...SOCKET_OPTIONS,
  keepAliveInitialDelay: KEEPALIVE_MS,
});

/** By itself, Node reads 64 KiB at a time, each into a new buffer. */
function connectPlain(address: string): Duplex {
  const slabs = new Slabs();
  const callback = (sizeBytes: number): boolean => socket.emit('data', slabs.filled(sizeBytes)) || true;
  const socket = connect({ ...optionsFor(address), onread: { buffer: () => slabs.room(), callback } });
  return socket;
}

/** A renewal ends the connections, whose requests are then sent again, so that no node goes on seeing the old certificate. */
export function dialerOf(spec: ClusterSpec, certs: string | undefined): Dialer {
  const trust = nbdTrustOf(spec, certs);
  if (!trust) return { connect: connectPlain };
  const secure = (plain: Duplex): Duplex => {
    const socket = dialNode(trust, { socket: plain });
    return socket.once(
      'close',
      trust.changes.subscribe(() => socket.destroy()),
    );
  };
  return { connect: (address) => connect(optionsFor(address)), secure };
}
