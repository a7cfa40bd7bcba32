import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { parseClusterFile } from '../config/cluster-file.js';
import { PilebridgeError } from '../runtime/errors.js';
import { BLOCK_PORTS } from './ports.js';

export interface Shape {
  piles: number;
  nodes: number;
  etcdMembers: number;
  redundancy: string[];
  faults: boolean;
  secure?: boolean;
  witness: boolean;
  autoFailover: boolean;
  autoRejoin: boolean;
  /** Settings, and `capacity` for each node. */
  set: Record<string, string>;
}

/** One pile's way to an address in another. */
export interface Hop {
  from: string;
  to: string;
  listen: string;
  target: string;
}

/** What the witness is called where a pile could be named. Local piles have single letters. */
export const WITNESS_SITE = 'witness';

export const witnessLinkOf = (pile: string): string => `${pile}-${WITNESS_SITE}`;

export interface LocalEtcd {
  name: string;
  endpoint: string;
  peer: string;
  dataDir: string;
}

export interface LocalPile {
  name: string;
  etcd: LocalEtcd[];
  nodes: { name: string; dataDir: string; interconnect: string; s3: string; nbd: string; admin: string }[];
}

export interface Layout {
  shape: Shape;
  firstPort: number;
  piles: LocalPile[];
  witness: LocalEtcd | null;
  hops: Hop[];
  /** Where the relay takes its orders. */
  relay: string | null;
}

export function layOut(dir: string, shape: Shape, firstPort: number): Layout {
  let used = 0;
  const address = (): string => `127.0.0.1:${firstPort + used++}`;
  const numbered = (count: number): number[] => Array.from({ length: count }, (_, index) => index + 1);
  const piles = numbered(shape.piles).map((number): LocalPile => {
    const name = String.fromCharCode(96 + number);
    return {
      name,
      etcd: numbered(shape.etcdMembers).map((n) => ({
        name: `${name}-etcd${n}`,
        endpoint: address(),
        peer: address(),
        dataDir: join(dir, name, `etcd${n}`),
      })),
      nodes: numbered(shape.nodes).map((n) => ({
        name: `${name}${n}`,
        dataDir: join(dir, name, `${name}${n}`),
        interconnect: address(),
        s3: address(),
        nbd: address(),
        admin: address(),
      })),
    };
  });
  const witness = shape.witness
    ? { name: WITNESS_SITE, endpoint: address(), peer: address(), dataDir: join(dir, WITNESS_SITE) }
    : null;
  const sites = witness ? [...piles, { name: WITNESS_SITE, etcd: [witness], nodes: [] }] : piles;
  const hops = (shape.faults ? piles : []).flatMap((from) =>
    sites
      .filter((to) => to !== from)
      .flatMap((to) =>
        [
          ...to.etcd.map(({ endpoint }) => endpoint),
          ...to.nodes.flatMap(({ interconnect, admin }) => [interconnect, admin]),
        ].map((target) => ({ from: from.name, to: to.name, listen: address(), target })),
      ),
  );
  const relay = shape.faults ? address() : null;
  if (used > BLOCK_PORTS)
    throw new PilebridgeError(
      'USAGE',
      `This cluster needs ${used} ports, and the limit is ${BLOCK_PORTS}.`,
      'Ask for fewer piles or nodes.',
    );
  return { shape, firstPort, piles, witness, hops, relay };
}

export function securityIn(dir: string): Record<'certs' | 'keys' | 'etcdUser' | 'etcdPasswordFile', string> {
  return {
    certs: join(dir, 'certs'),
    keys: join(dir, 'keys.yaml'),
    etcdUser: 'root',
    etcdPasswordFile: join(dir, 'etcd-password'),
  };
}

/** The file that sees every pile directly, or the one that sees the others as `pile` does, through the relay. */
export function clusterFileOf(dir: string, { hops }: Layout, pile?: string): string {
  return pile !== undefined && hops.length > 0 ? join(dir, pile, 'cluster.yaml') : join(dir, 'cluster.yaml');
}

export async function writeClusterFiles(dir: string, layout: Layout): Promise<void> {
  const { capacity, ...settings } = layout.shape.set;
  const { redundancy, autoFailover, autoRejoin } = layout.shape;
  const witness = layout.witness ? { etcd: [layout.witness.endpoint] } : undefined;
  const auto = { failover: autoFailover, rejoin: autoRejoin };
  const piles = layout.piles.map(({ name, etcd, nodes }, index) => ({
    name,
    redundancy: redundancy[index] ?? redundancy.at(-1),
    etcd: etcd.map(({ endpoint }) => endpoint),
    nodes: nodes.map((node) => ({ ...node, capacity })),
  }));
  for (const pile of [undefined, ...new Set(layout.hops.map(({ from }) => from))]) {
    const routes = Object.fromEntries(
      layout.hops.filter(({ from }) => from === pile).map(({ target, listen }) => [target, listen]),
    );
    const path = clusterFileOf(dir, layout, pile);
    const security = layout.shape.secure ? securityIn(dir) : undefined;
    const text = stringify({ version: 1, name: 'dev', piles, witness, auto, security, settings, routes });
    parseClusterFile(Buffer.from(text), path);
    await mkdir(join(path, '..'), { recursive: true });
    await writeFile(path, text);
  }
}
