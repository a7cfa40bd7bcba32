import type { ClusterConfig, Participant, PileConfig } from './config.js';
import { isFirstLevel } from './level.js';
import { areDiverged, hasInLineage } from './lineage.js';

// Piles and nodes come and go, and their names are used again. Each names the config that added it, so a config that
// descends from that one and lacks it has removed it. The lineage thus serves as the tombstone.

/** The entry of `among` that is the same pile or node as `participant`, and not a later one of its name. */
export function sameAs<M extends Participant>(participant: Participant, among: readonly M[]): M | undefined {
  return among.find(({ name, added }) => name === participant.name && added?.id === participant.added?.id);
}

/** Whether `config` has removed a pile or a node that `other` has. */
function hasRemoved(config: ClusterConfig, other: ClusterConfig, kind: 'piles' | 'nodes', name: string): boolean {
  const participant = other[kind].find((one) => one.name === name);
  if (!participant || sameAs<Participant>(participant, config[kind]) || hasInLineage(other, config)) return false;
  // The first release does not say which config added a node.
  if (isFirstLevel(config) && areDiverged(config, other)) return false;
  return !participant.added || hasInLineage(config, participant.added);
}

/** Whether `config` has removed a pile that `other` has, or has rebuilt it around another etcd. */
export function hasRemovedPile(config: ClusterConfig, other: ClusterConfig, pile: string): boolean {
  const [now = [], then = []] = [config, other].map(({ piles }) => piles.find(({ name }) => name === pile)?.etcd);
  const isRetired = (endpoint: string): boolean =>
    !now.includes(endpoint) && Boolean(config.formerEtcd?.includes(endpoint));
  return hasRemoved(config, other, 'piles', pile) || (then.length > 0 && then.every(isRetired));
}

/**
 * Whether `own` comes from a force recovery of which `config` knows nothing. An operator has then taken that side for
 * the only one left, so a removal does not silence it, and the two are a split brain.
 */
export function wasForcedApart({ epoch }: ClusterConfig, config: ClusterConfig): boolean {
  return epoch.id !== config.epoch.id && epoch.began !== undefined && !hasInLineage(config, epoch.began);
}

/** A process that runs under a node's name. The first release tells neither its address nor its store. */
export interface Claimant {
  node: string;
  /** What it has adopted. */
  config: ClusterConfig | null;
  address?: string | undefined;
  storeId?: string | undefined;
}

/** Whether `config` has removed the claimant's node, or has that node elsewhere and on another store. */
export function isOutsider(config: ClusterConfig, { node, config: own, address, storeId }: Claimant): boolean {
  if (own && own.clusterId !== config.clusterId) return false;
  if (own && hasRemoved(config, own, 'nodes', node)) return true;
  const entry = config.nodes.find(({ name }) => name === node);
  if (!entry?.storeId || !address || entry.interconnect === address || entry.storeId === storeId) return false;
  // Otherwise it may be the claimant's own history that has moved the node.
  return !own || hasInLineage(config, own) || (entry.moved !== undefined && !hasInLineage(own, entry.moved));
}

/**
 * Where a pile's etcd is. The config knows better than an outdated file. But a file that names an endpoint of which the
 * config has never heard is ahead of it, as when an etcd was lost and started anew elsewhere.
 */
export function etcdOf(
  config: ClusterConfig,
  { etcd }: PileConfig,
  inFile: string[] | undefined,
): string[] | undefined {
  const known = [...(etcd ?? []), ...(config.formerEtcd ?? [])];
  return !etcd || inFile?.some((endpoint) => !known.includes(endpoint)) ? inFile : etcd;
}

/** What an operator decides about a DISCONNECTED pile. */
function makeUpOf({ piles, nodes }: ClusterConfig, name: string): string {
  const { added, etcd, redundancySince } = piles.find((pile) => pile.name === name) ?? {};
  const own = nodes.filter(({ pile }) => pile === name).map((node) => [node.name, node.added, node.interconnect]);
  return JSON.stringify([added, etcd, redundancySince, own]);
}

/**
 * Carries out what a proposal in doubt does to the piles that are disconnected in it and in `parent`. If it was
 * committed, a failover must neither bring back what it removed nor disown what it added.
 */
export function followMembership(
  draft: ClusterConfig,
  parent: ClusterConfig,
  doubt: ClusterConfig,
  connected: string[],
): void {
  const both = [...parent.piles, ...doubt.piles];
  for (const name of new Set(both.map((pile) => pile.name))) {
    const idle = both.every((pile) => pile.name !== name || pile.state === 'DISCONNECTED') && !connected.includes(name);
    if (!idle || makeUpOf(parent, name) === makeUpOf(doubt, name)) continue;
    const { piles, nodes, groups, formerEtcd } = structuredClone(doubt);
    draft.piles = replacing(draft.piles, piles, (pile) => pile.name === name);
    draft.nodes = replacing(draft.nodes, nodes, ({ pile }) => pile === name);
    for (const group of draft.groups)
      group.sides = replacing(group.sides, groups[group.id]?.sides ?? [], ({ pile }) => pile === name);
    if (formerEtcd) draft.formerEtcd = formerEtcd;
  }
}

/** `own` with its chosen entries replaced by those of `theirs`, in the place of the first. */
function replacing<T>(own: T[], theirs: T[], chosen: (entry: T) => boolean): T[] {
  const at = own.findIndex(chosen);
  return own.filter((entry) => !chosen(entry)).toSpliced(at < 0 ? own.length : at, 0, ...theirs.filter(chosen));
}
