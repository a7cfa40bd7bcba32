import { poolsOf } from '../config/conflicts.js';
import type { ClusterSpec } from '../config/schema.js';
import { isRefillable } from '../piles/situation.js';
import { isConnected, isInSync, leaderOf, pilesWhere, stateOf, SUBMODES } from '../piles/states.js';
import type { Random } from '../runtime/random.js';
import type { Assessment } from './assess.js';
import {
  type Authorship,
  type ClusterConfig,
  type GroupDisk,
  type GroupSide,
  nodesOf,
  type PileConfig,
  pileOf,
  schemeOf,
  sidesOf,
} from './config.js';
import { addGroup, blankDisk } from './layout.js';
import { HIGHEST_LEVEL, levelOf } from './level.js';
import { followMembership, sameAs } from './membership.js';
import { newPile } from './reconcile-piles.js';
import { reconcile } from './reconcile.js';
import { problemOfNode, type Stores } from './stores.js';

export function firstConfig(spec: ClusterSpec, authorship: Authorship, random: Random): ClusterConfig {
  const primary = spec.piles.find(({ state }) => state === 'PRIMARY') ?? spec.piles.find(({ state }) => !state);
  const config: ClusterConfig = {
    clusterId: random.id(),
    level: HIGHEST_LEVEL,
    generation: 1,
    id: random.id(),
    parentId: null,
    lineage: [],
    lineageFloor: 0,
    epoch: { id: random.id(), forcedPile: null, partial: false },
    ...authorship,
    piles: spec.piles.map((pile) => ({
      ...newPile(pile),
      state: pile === primary ? 'PRIMARY' : (pile.state ?? 'SYNCHRONIZED'),
    })),
    intent: null,
    witness: null,
    auto: { failover: false, rejoin: false, paused: false },
    copy: { state: 'running', bytesPerSecond: null, priority: 'normal' },
    nodes: [],
    groups: [],
  };
  reconcile(config, { ...spec, pools: undefined });
  addGroup(config, null);
  reconcile(config, { ...spec, pools: poolsOf(spec) });
  return config;
}

/**
 * Registers those stores of a pile that are to be filled anew. Returns the nodes whose registered store was another.
 */
function registerStores(draft: ClusterConfig, pile: string, stores: Stores): string[] {
  return nodesOf(draft, pile).flatMap((node) => {
    const store = stores.get(node.name);
    const unused = node.storeId === null && store?.empty;
    if (!store || store.storeId === node.storeId || !(unused || isRefillable(problemOfNode(node, store)))) return [];
    node.storeId = store.storeId;
    return node.name;
  });
}

/** A sync fills the disks of the nodes that are there. The others are left to repair. */
function startSync(draft: ClusterConfig, pile: PileConfig, stores: Stores, random: Random): void {
  registerStores(draft, pile.name, stores);
  const present = new Set(
    nodesOf(draft, pile.name)
      .filter((node) => !problemOfNode(node, stores.get(node.name)))
      .map(({ name }) => name),
  );
  for (const side of sidesOf(draft, pile.name)) {
    side.submode = SUBMODES[0];
    delete side.salvage;
    side.disks = side.disks.map(({ node, since = 0 }) => {
      if (present.has(node)) return { node, since };
      // A sync that broke off may have left barriers ahead of their Keeps, which only a sync can mend.
      return pile.partial ? blankDisk(draft, node) : { ...blankDisk(draft, node), since };
    });
  }
  pile.syncId = random.id();
  pile.partial = true;
}

/** The disks of a group that a fork could have written to. None unless they are a quorum. */
function forkedIn(draft: ClusterConfig, { pile, disks }: GroupSide, stores: Stores): GroupDisk[] {
  const forked = disks.filter(({ node }) => {
    const own = nodesOf(draft, pile).find(({ name }) => name === node);
    return own && problemOfNode(own, stores.get(node))?.forked;
  });
  return forked.filter(({ fill }) => !fill).length >= schemeOf(draft, pile).readQuorum ? forked : [];
}

/**
 * Takes a distrusted or foreign store as it is, where some group has too little without it, or it is part of a fork.
 */
function pardonStores(draft: ClusterConfig, pile: string, stores: Stores): string[] {
  const nodes = nodesOf(draft, pile);
  const sound = nodes.filter((node) => !problemOfNode(node, stores.get(node.name))).map(({ name }) => name);
  const needed = sidesOf(draft, pile)
    .filter(
      (side) =>
        forkedIn(draft, side, stores).length > 0 ||
        side.disks.filter(({ node, fill }) => !fill && sound.includes(node)).length < schemeOf(draft, pile).dataParts,
    )
    .flatMap(({ disks }) => disks.map(({ node }) => node));
  return nodes.flatMap((node) => {
    const store = stores.get(node.name);
    if (!store || !needed.includes(node.name) || sound.includes(node.name) || (store.empty && !store.distrust))
      return [];
    node.storeId = store.distrust?.storeId ?? store.storeId;
    if (store.storeId !== node.storeId) node.pardon = { storeId: node.storeId, incarnation: store.storeId };
    return node.name;
  });
}

/** The one disk that a forced group of two goes on with, since a denial by either would count. */
function bestDiskOf({ disks }: GroupSide, answers: (node: string) => boolean, emptied: string[]): string | undefined {
  const rank = ({ node, fill }: GroupDisk): number =>
    !answers(node) ? 5 : emptied.includes(node) ? 4 : [undefined, 'volumes', 'filling', 'blank'].indexOf(fill?.stage);
  return disks.toSorted((left, right) => rank(left) - rank(right))[0]?.node;
}

/** Makes a forced pile serve with whatever it has left. Returns whether that may be less than it had. */
function forcePileToServe(draft: ClusterConfig, pile: string, stores: Stores): boolean {
  const forks = sidesOf(draft, pile).map((side) => forkedIn(draft, side, stores));
  const pardoned = pardonStores(draft, pile, stores);
  const emptied = registerStores(draft, pile, stores);
  const lacking = [...pardoned, ...emptied];
  const scheme = schemeOf(draft, pile);
  const answers = (node: string): boolean =>
    lacking.includes(node) ||
    nodesOf(draft, pile).some((known) => known.name === node && !problemOfNode(known, stores.get(node)));
  let partial = false;
  for (const [group, side] of sidesOf(draft, pile).entries()) {
    const forked = forks[group] ?? [];
    if (forked.length > 0) {
      // The fork goes on, and a disk that took no part in it may hold the other history.
      side.disks = side.disks.map((disk) => {
        const { node, since = 0, fill } = disk;
        return forked.includes(disk) ? { node, since, ...(fill && { fill }) } : blankDisk(draft, node);
      });
      partial = true;
      continue;
    }
    const complete = side.disks.filter(({ node, fill }) => !fill && !lacking.includes(node) && answers(node));
    const enough = complete.length >= scheme.readQuorum;
    if (!enough && scheme.needsAll) {
      const best = bestDiskOf(side, answers, emptied);
      side.disks = side.disks.map(({ node, since = 0 }) => (node === best ? { node, since } : blankDisk(draft, node)));
      partial = true;
      continue;
    }
    side.disks = side.disks.map(({ node, since = 0, fill }) => {
      // A disk that is away may hold a later history than the one that goes on from here.
      if (!answers(node)) return blankDisk(draft, node);
      if (enough) return lacking.includes(node) ? blankDisk(draft, node) : { node, since, ...(fill && { fill }) };
      const filling = complete.length > 0 && (fill !== undefined || lacking.includes(node));
      return { node, since, ...(filling && { fill: { stage: 'filling', id: draft.generation } }) };
    });
    if (enough) continue;
    partial = true;
    if (complete.length > 0) side.salvage = true;
  }
  return partial;
}

function raiseGenerations(draft: ClusterConfig, ancestors: ClusterConfig[]): void {
  for (const group of draft.groups) {
    const before = ancestors.flatMap(({ groups }) => groups.filter(({ id }) => id === group.id));
    group.ppGeneration = Math.max(0, ...before.map(({ ppGeneration }) => ppGeneration)) + 1;
    for (const side of group.sides.filter(({ pile }) => isConnected(stateOf(draft.piles, pile)))) {
      const same = before.flatMap(({ sides }) => sides.filter(({ pile }) => pile === side.pile));
      side.generation = Math.max(0, ...same.map(({ generation }) => generation)) + 1;
    }
  }
}

/** The config that carries out a plan. `amend` makes the changes that are not about pile states. */
export function nextConfig(
  { parent, plan, doubts }: Assessment,
  stores: Stores,
  authorship: Authorship,
  random: Random,
  amend?: (draft: ClusterConfig) => void,
): ClusterConfig {
  const ancestors = [parent, ...doubts];
  const draft: ClusterConfig = {
    ...structuredClone(parent),
    ...authorship,
    id: random.id(),
    parentId: parent.id,
    generation: Math.max(...ancestors.map(({ generation }) => generation)) + 1,
    lineage: [...new Set(ancestors.flatMap(({ lineage, id }) => [...lineage, id]))],
    intent: plan.intent,
  };
  // A proposal in doubt may have raised the level, and its features may have been used since.
  for (const doubt of doubts) if (levelOf(doubt) > levelOf(draft)) draft.level = levelOf(doubt);
  for (const doubt of doubts.toSorted((left, right) => left.generation - right.generation))
    followMembership(draft, parent, doubt, pilesWhere(plan.piles, isConnected));
  for (const pile of draft.piles) pile.autoDisconnected &&= pile.state === stateOf(plan.piles, pile.name);
  // A proposal in doubt may have had a pile that is now left behind give up some of its shares, or fill a new store.
  for (const { name } of draft.piles.filter((pile) => !isConnected(stateOf(plan.piles, pile.name)))) {
    for (const node of nodesOf(draft, name)) {
      const registered = doubts.flatMap(({ nodes }) => sameAs(node, nodes)?.storeId ?? []);
      node.storeId = registered.find((storeId) => storeId !== node.storeId) ?? node.storeId;
    }
    for (const [group, side] of sidesOf(draft, name).entries()) {
      const kept = ({ node, since = 0 }: GroupDisk, slot: number): boolean =>
        doubts
          .map((doubt) => sidesOf(doubt, name)[group]?.disks[slot])
          .every((disk) => disk?.node === node && (disk.since ?? 0) === since);
      side.disks = side.disks.map((disk, slot) => (kept(disk, slot) ? disk : blankDisk(draft, disk.node)));
    }
  }
  amend?.(draft);
  if (plan.forced) {
    const forcedPile = leaderOf(plan.piles);
    const lostStores = forcePileToServe(draft, forcedPile, stores);
    const accepted = nodesOf(draft, forcedPile).flatMap(({ name }) => (stores.has(name) ? name : []));
    draft.epoch = { id: random.id(), forcedPile, partial: lostStores || pileOf(parent, forcedPile).partial, accepted };
  }
  for (const pile of draft.piles) {
    const before = pile.state;
    pile.state = stateOf(plan.piles, pile.name);
    if (isInSync(pile.state)) pile.partial = false;
    if (isInSync(pile.state) && before === 'NOT_SYNCHRONIZED') {
      if (pile.acceptLoss) pile.passedLoss = true;
      else delete pile.passedLoss;
    }
    if (pile.state !== 'NOT_SYNCHRONIZED') {
      pile.syncId = null;
      delete pile.acceptLoss;
      for (const side of sidesOf(draft, pile.name)) side.submode = null;
    } else if (before !== 'NOT_SYNCHRONIZED' || doubts.length > 0) {
      // A proposal in doubt may have stopped the live traffic to this pile, so its stages count for nothing.
      startSync(draft, pile, stores, random);
    }
  }
  raiseGenerations(draft, ancestors);
  return draft;
}
