import type { ClusterConfig, Member, PileConfig } from './config.js';
import { isFirstLevel } from './level.js';
import { areDiverged, hasInLineage } from './lineage.js';

// Piles and nodes come and go, and their names are used again. Each names the config that added it, so a config that
// descends from that one and lacks it has removed it. The lineage thus serves as the tombstone.

/** The entry of `among` that is the same pile or node as `member`, and not a later one of its name. */
export function sameAs<M extends Member>(member: Member, among: readonly M[]): M | undefined {
  return among.find(({ name, added }) => name === member.name && added?.id === member.added?.id);
}

/** Whether `config` has removed a pile or a node that `other` has. */
function hasRemoved(config: ClusterConfig, other: ClusterConfig, kind: 'piles' | 'nodes', name: string): boolean {
  const member = other[kind].find((one) => one.name === name);
  if (!member || sameAs<Member>(member, config[kind]) || hasInLineage(other, config)) return false;
  // The first release does not say which config added a node.
  if (isFirstLevel(config) && areDiverged(config, other)) return false;
  return !member.added || hasInLineage(config, member.added);
}

export function hasRemovedPile(config: ClusterConfig, other: ClusterConfig, pile: string): boolean {
  return hasRemoved(config, other, 'piles', pile);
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
  if (own && hasRemoved(config, own, 'nodes', node)) return true;
  if (own && own.id !== config.id && (hasInLineage(own, config) || !hasInLineage(config, own))) return false;
  const entry = config.nodes.find(({ name }) => name === node);
  return Boolean(entry?.storeId && address && entry.interconnect !== address && entry.storeId !== storeId);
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
