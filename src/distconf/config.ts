import type { Intent } from '../piles/situation.js';
import { type Pile, type Submode, SUBMODES } from '../piles/states.js';
import { required } from '../runtime/errors.js';

export const STATIC_GROUP = 0;

export interface PileConfig extends Pile {
  redundancy: 'none';
  /** Names the running sync, whose cursors no other sync may use. */
  syncId: string | null;
  /** A sync began and has not finished, so the pile's data need not be consistent. */
  partial: boolean;
  /** What the last finished sync copied. */
  copiedBytes: number;
  /** An automatic failover took it out of sync, and no operator has changed its state since. */
  autoDisconnected: boolean;
}

export interface NodeConfig {
  name: string;
  pile: string;
  interconnect: string;
  s3: string;
  admin: string;
  /** The only store that counts as this node's. Null until the node has first run. */
  storeId: string | null;
}

/** One pile's group in a pair. */
export interface GroupSide {
  pile: string;
  generation: number;
  submode: Submode | null;
  disks: string[];
}

export interface GroupPair {
  id: number;
  /** Null for the static group. */
  pool: string | null;
  ppGeneration: number;
  sides: GroupSide[];
}

export interface Epoch {
  id: string;
  /** The pile that was forced to start it. Null for the first epoch. */
  forcedPile: string | null;
  /** That pile may have lacked blobs. */
  partial: boolean;
}

export interface Authorship {
  time: string;
  actor: string;
  reason: string;
}

export interface Automation {
  failover: boolean;
  rejoin: boolean;
  paused: boolean;
}

export interface ClusterConfig extends Authorship {
  clusterId: string;
  generation: number;
  id: string;
  parentId: string | null;
  /** The ids of all ancestors, and of the proposals in doubt that they absorbed. */
  lineage: string[];
  /** Ancestors below this generation were trimmed from the lineage. */
  lineageFloor: number;
  epoch: Epoch;
  piles: PileConfig[];
  intent: Intent | null;
  /** Its etcd endpoints. They are kept here so that no outdated cluster file can leave the witness out. */
  witness: string[] | null;
  auto: Automation;
  nodes: NodeConfig[];
  groups: GroupPair[];
}

export function pileOf(config: ClusterConfig, name: string): PileConfig {
  return required(
    config.piles.find((pile) => pile.name === name),
    `pile ${name}`,
  );
}

export function nodesOf(config: ClusterConfig, pile: string): NodeConfig[] {
  return config.nodes.filter((node) => node.pile === pile);
}

export function sidesOf(config: ClusterConfig, pile: string): GroupSide[] {
  return config.groups.flatMap(({ sides }) => sides.filter((side) => side.pile === pile));
}

/** The nodes of a pile that hold a disk of some group. */
export function storageNodesOf(config: ClusterConfig, pile: string): NodeConfig[] {
  const disks = new Set(sidesOf(config, pile).flatMap((side) => side.disks));
  return nodesOf(config, pile).filter(({ name }) => disks.has(name));
}

/** The submode of the pile's least advanced group. */
export function submodeOf(config: ClusterConfig, pile: string): Submode | null {
  const sides = sidesOf(config, pile);
  return SUBMODES.find((submode) => sides.some((side) => side.submode === submode)) ?? null;
}
