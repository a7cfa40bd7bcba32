import { mkdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Document, parseDocument } from 'yaml';
import { parseClusterFile } from '../config/cluster-file.js';
import { PilebridgeError, required } from '../runtime/errors.js';
import { replaceFile } from '../runtime/files.js';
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
  /** The piles that `dev add-pile` has added since. */
  added?: { nodes: number; redundancy: string }[];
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
  const pileOf = (number: number, nodes: number): LocalPile => {
    const name = String.fromCharCode(96 + number);
    return {
      name,
      etcd: numbered(shape.etcdMembers).map((n) => ({
        name: `${name}-etcd${n}`,
        endpoint: address(),
        peer: address(),
        dataDir: join(dir, name, `etcd${n}`),
      })),
      nodes: numbered(nodes).map((n) => ({
        name: `${name}${n}`,
        dataDir: join(dir, name, `${name}${n}`),
        interconnect: address(),
        s3: address(),
        nbd: address(),
        admin: address(),
      })),
    };
  };
  const piles = numbered(shape.piles).map((number) => pileOf(number, shape.nodes));
  const witness = shape.witness
    ? { name: WITNESS_SITE, endpoint: address(), peer: address(), dataDir: join(dir, WITNESS_SITE) }
    : null;
  const hops: Hop[] = [];
  const routeAll = (): void => {
    const sites = witness ? [...piles, { name: WITNESS_SITE, etcd: [witness], nodes: [] }] : piles;
    for (const { name: from } of shape.faults ? piles : []) {
      for (const { name: to, etcd, nodes } of sites) {
        if (to === from || hops.some((hop) => hop.from === from && hop.to === to)) continue;
        const targets = [
          ...etcd.map(({ endpoint }) => endpoint),
          ...nodes.flatMap(({ interconnect, admin }) => [interconnect, admin]),
        ];
        hops.push(...targets.map((target) => ({ from, to, listen: address(), target })));
      }
    }
  };
  routeAll();
  const relay = shape.faults ? address() : null;
  // Each added pile takes the ports that follow, so nothing that runs has to move.
  for (const { nodes } of shape.added ?? []) {
    piles.push(pileOf(piles.length + 1, nodes));
    routeAll();
  }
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
export function clusterFileOf(dir: string, { shape }: Layout, pile?: string): string {
  return pile !== undefined && shape.faults ? join(dir, pile, 'cluster.yaml') : join(dir, 'cluster.yaml');
}

function pileEntryOf({ shape, piles }: Layout, index: number): object {
  const { name, etcd, nodes } = required(piles[index], 'pile');
  return {
    name,
    redundancy: shape.added?.[index - shape.piles]?.redundancy ?? shape.redundancy[index] ?? shape.redundancy.at(-1),
    etcd: etcd.map(({ endpoint }) => endpoint),
    nodes: nodes.map((node) => ({ ...node, capacity: shape.set['capacity'] })),
  };
}

/** Writes the cluster's file, and each of its piles' own if they need routes. Nothing is written unless it is valid. */
async function writeAll(dir: string, layout: Layout, file: Document): Promise<void> {
  const { piles } = parseClusterFile(Buffer.from(String(file)), clusterFileOf(dir, layout));
  await replaceFile(clusterFileOf(dir, layout), String(file), 0o644);
  for (const { name } of layout.shape.faults ? piles : []) {
    const routes = layout.hops.filter(({ from }) => from === name).map(({ target, listen }) => [target, listen]);
    file.set('routes', Object.fromEntries(routes));
    await mkdir(join(dir, name), { recursive: true });
    await replaceFile(clusterFileOf(dir, layout, name), String(file), 0o644);
  }
}

export function writeClusterFiles(dir: string, layout: Layout): Promise<void> {
  const { set, autoFailover, autoRejoin, secure } = layout.shape;
  const file = new Document({
    version: 1,
    name: 'dev',
    piles: layout.piles.map((_, index) => pileEntryOf(layout, index)),
    witness: layout.witness ? { etcd: [layout.witness.endpoint] } : undefined,
    auto: { failover: autoFailover, rejoin: autoRejoin },
    security: secure ? securityIn(dir) : undefined,
    settings: { ...set, capacity: undefined },
    routes: {},
  });
  return writeAll(dir, layout, file);
}

/** Adds the layout's last pile to the cluster file, and keeps what its user has changed there. */
export async function addToClusterFiles(dir: string, layout: Layout): Promise<void> {
  const path = clusterFileOf(dir, layout);
  const bytes = await readFile(path);
  const { piles } = parseClusterFile(bytes, path);
  const file = parseDocument(String(bytes));
  // An earlier try may have got this far.
  if (!piles.some(({ name }) => name === layout.piles.at(-1)?.name))
    file.addIn(['piles'], file.createNode(pileEntryOf(layout, layout.piles.length - 1)));
  await writeAll(dir, layout, file);
}
