import { type Redundancy, type Scheme, SCHEMES } from '../piles/redundancy.js';
import type { Intent } from '../piles/situation.js';
import { type Pile, type Submode, SUBMODES } from '../piles/states.js';
import { required } from '../runtime/errors.js';

export const STATIC_GROUP = 0;

/** Names one config among those of all histories. */
export type Ancestor = Pick<ClusterConfig, 'id' | 'generation'>;

/** A pile or a node. Its name may be used again after its removal. */
export interface Participant {
  name: string;
  /** The config that added it, if not the first. */
  added?: Ancestor;
}

export interface PileConfig extends Pile, Participant {
  /** Its etcd endpoints. Only at format level 2. */
  etcd?: string[];
  redundancy: Redundancy;
  /** The generation that last changed its redundancy. What its disks held before that is dropped. */
  redundancySince?: number;
  /** Names the running sync, whose cursors no other sync may use. */
  syncId: string | null;
  /** A sync began and has not finished, so the pile's data need not be consistent. */
  partial: boolean;
  /** What the last finished sync copied. */
  copiedBytes: number;
  /** An automatic failover took it out of sync, and no operator has changed its state since. */
  autoDisconnected: boolean;
  /** An operator lets the running sync go past data that no pile has. */
  acceptLoss?: true;
  /** The pile's last sync went past lost data, so its replicas of a volume that was stopped then may be stale. */
  passedLoss?: true;
}

export interface NodeConfig extends Participant {
  pile: string;
  interconnect: string;
  /** The config that last changed `interconnect`. */
  moved?: Ancestor;
  s3: string;
  nbd: string | null;
  admin: string;
  rack: string | null;
  /** The node is to hold no data and no tablet. */
  draining: boolean;
  /** The only store that counts as this node's. Null until the node has first run. */
  storeId: string | null;
  /** A force recovery took this store as it was, though it was distrusted. It lapses when another is registered. */
  pardon?: { storeId: string; incarnation: string };
}

/** One node's share of a group. Fields are left out where they can be, since a config has thousands. */
export interface GroupDisk {
  node: string;
  /**
   * The generation that gave the node this share, if not the first. What it held of the group before does not count.
   */
  since?: number;
  /**
   * The disk is incomplete, and its lack of a blob proves nothing. While blank it lacks even the generation blocks, and
   * counts in no quorum of disks. At the last stage it has the blobs, and lacks only the rows of volumes. `id` names
   * the copy job's cursor.
   */
  fill?: { stage: 'blank' | 'filling' | 'volumes'; id: number };
  /** The disk that takes this one's place once it is filled. Until then a write counts only if it reaches both. */
  successor?: GroupDisk;
}

/** One pile's group in a pair. */
export interface GroupSide {
  pile: string;
  generation: number;
  submode: Submode | null;
  /** Indexed by slot, which is the number of the part of each blob that a disk holds. */
  disks: GroupDisk[];
  /** The pile was forced with too few complete disks for a quorum, so those that are left are believed. */
  salvage?: true;
}

export interface GroupPair {
  id: number;
  /** Null for the static group. */
  pool: string | null;
  ppGeneration: number;
  sides: GroupSide[];
}

export interface DataEpoch {
  id: string;
  /** The pile that was forced to start it. Null for the first epoch. */
  forcedPile: string | null;
  /** The config of its force recovery. The first release does not say. */
  began?: Ancestor;
  /** The forced pile may have lacked blobs. */
  partial: boolean;
  /** The nodes whose stores the force recovery took as they were. What others saw of them before no longer counts. */
  accepted?: string[];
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

export const PRIORITIES = ['low', 'normal', 'high'] as const;

/** How the copy machines of all piles run. */
export interface CopyControl {
  state: 'running' | 'paused' | 'aborted';
  /** The bandwidth limit of each pile. Null is no limit. */
  bytesPerSecond: number | null;
  priority: (typeof PRIORITIES)[number];
}

/** A switchover that the leading pile's controller is to start by itself. */
export interface ScheduledSwitchover {
  newPrimary: string;
  /** An ISO time, by the controller's clock. */
  at: string;
  actor: string;
  /** Why it was not started. It is never tried again. */
  missed: string | null;
}

export interface ClusterConfig extends Authorship {
  clusterId: string;
  /** The format level. Read it with `levelOf`. */
  level?: number;
  generation: number;
  id: string;
  parentId: string | null;
  /** The ids of all ancestors, and of the proposals in doubt that they absorbed. */
  lineage: string[];
  /** Ancestors below this generation were trimmed from the lineage. */
  lineageFloor: number;
  epoch: DataEpoch;
  piles: PileConfig[];
  intent: Intent | null;
  /** Only at format level 2. */
  scheduled?: ScheduledSwitchover;
  /** The witness's etcd endpoints. They are kept here so that no outdated cluster file can leave the witness out. */
  witness: string[] | null;
  /** The last etcd endpoints that piles have given up, by which an outdated cluster file is known. */
  formerEtcd?: string[];
  auto: Automation;
  copy: CopyControl;
  nodes: NodeConfig[];
  groups: GroupPair[];
}

export function pileOf(config: ClusterConfig, name: string): PileConfig {
  return required(
    config.piles.find((pile) => pile.name === name),
    `pile ${name}`,
  );
}

/** The one incarnation of its store that counts as the node's. */
export function incarnationOf({ storeId, pardon }: NodeConfig): string | null {
  return pardon?.storeId === storeId ? pardon.incarnation : storeId;
}

/** Whether a sighting of a node's store from this data epoch can still expose it. */
export function stillCounts({ epoch }: ClusterConfig, node: string, seenIn: string): boolean {
  return seenIn === epoch.id || !epoch.accepted?.includes(node);
}

export function nodesOf(config: ClusterConfig, pile: string): NodeConfig[] {
  return config.nodes.filter((node) => node.pile === pile);
}

export function sidesOf(config: ClusterConfig, pile: string): GroupSide[] {
  return config.groups.flatMap(({ sides }) => sides.filter((side) => side.pile === pile));
}

export function schemeOf(config: ClusterConfig, pile: string): Scheme {
  return SCHEMES[pileOf(config, pile).redundancy];
}

/** A group's disks, and their successors. */
export function disksOf({ disks }: GroupSide): GroupDisk[] {
  return disks.flatMap((disk) => (disk.successor ? [disk, disk.successor] : [disk]));
}

/** The nodes of a pile that hold a disk of some group. */
export function storageNodesOf(config: ClusterConfig, pile: string): NodeConfig[] {
  const disks = new Set(
    sidesOf(config, pile)
      .flatMap(disksOf)
      .map(({ node }) => node),
  );
  return nodesOf(config, pile).filter(({ name }) => disks.has(name));
}

/** The submode of the pile's least advanced group. */
export function submodeOf(config: ClusterConfig, pile: string): Submode | null {
  const sides = sidesOf(config, pile);
  return SUBMODES.find((submode) => sides.some((side) => side.submode === submode)) ?? null;
}
