import { connect, type TcpNetConnectOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { nbdIdentityOf } from '../config/credentials.js';
import type { ClusterSpec } from '../config/schema.js';
import { SOCKET_OPTIONS } from '../frontends/nbd/protocol.js';
import { Slabs } from '../frontends/nbd/slabs.js';
import { routed } from '../runtime/address.js';
import { Deadline, systemClock as clock } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { towardsNodes } from '../runtime/tls.js';
import { hostPort } from '../runtime/transport.js';
import type { Dialer, NbdNode } from './node-link.js';

/** Finds a node's host that has restarted without closing its connections. */
const KEEPALIVE_MS = 5000;
const CERTS_MS = 10_000;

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

/** A renewed certificate is picked up for the next connection. Files that have become wrong leave it as it was. */
export function dialerOf(spec: ClusterSpec, certs: string | undefined): Dialer {
  const first = nbdIdentityOf(spec, certs);
  if (!first) return { connect: connectPlain };
  let [options, reread] = [towardsNodes(first), new Deadline(clock, CERTS_MS)];
  const secure = (socket: Duplex): Duplex => {
    try {
      if (reread.passed()) {
        reread = new Deadline(clock, CERTS_MS);
        options = towardsNodes(nbdIdentityOf(spec, certs) ?? first);
      }
    } catch (error) {
      if (!(error instanceof PilebridgeError)) throw error;
    }
    return tls.connect({ ...options, socket });
  };
  return { connect: (address) => connect(optionsFor(address)), secure };
}
