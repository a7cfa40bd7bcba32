import type { ClusterSpec } from '../config/schema.js';
import { isConnected, isInSync, leaderOf, stateOf, SUBMODES } from '../piles/states.js';

import type { Random } from '../runtime/random.js';
import type { Assessment } from './assess.js';
import { type Authorship, type ClusterConfig, nodesOf, pileOf, sidesOf } from './config.js';
import { addGroup } from './layout.js';
import { reconcile } from './reconcile.js';
import type { Stores } from './stores.js';

const GROUPS_PER_NODE = 4;
const MAX_DEFAULT_GROUPS = 64;

export function firstConfig(spec: ClusterSpec, authorship: Authorship, random: Random): ClusterConfig {
  const primary = spec.piles.find(({ state }) => state === 'PRIMARY') ?? spec.piles.find(({ state }) => !state);
  const mostNodes = Math.max(...spec.piles.map(({ nodes }) => nodes.length));
  const pools = spec.pools ?? [{ name: 'default', groups: Math.min(MAX_DEFAULT_GROUPS, GROUPS_PER_NODE * mostNodes) }];
  const config: ClusterConfig = {
    clusterId: random.id(),
    generation: 1,
    id: random.id(),
    parentId: null,
    lineage: [],
    lineageFloor: 0,
    epoch: { id: random.id(), forcedPile: null, partial: false },
    ...authorship,
    piles: spec.piles.map((pile) => ({
      name: pile.name,
      state: pile === primary ? 'PRIMARY' : (pile.state ?? 'SYNCHRONIZED'),
      redundancy: pile.redundancy,
      syncId: null,
      partial: false,
      copiedBytes: 0,
      autoDisconnected: false,
    })),
    intent: null,
    witness: null,
    auto: { failover: false, rejoin: false, paused: false },
    nodes: [],
    groups: [],
  };
  reconcile(config, { ...spec, pools: undefined });
  addGroup(config, null);
  reconcile(config, { ...spec, pools });
  return config;
}

/** Returns whether any store was not registered before. */
function registerStores(draft: ClusterConfig, pile: string, stores: Stores): boolean {
  const fresh = nodesOf(draft, pile).filter(({ name, storeId }) => (stores.get(name)?.storeId ?? storeId) !== storeId);
  for (const node of fresh) node.storeId = stores.get(node.name)?.storeId ?? null;
  return fresh.length > 0;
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
  for (const pile of draft.piles) pile.autoDisconnected &&= pile.state === stateOf(plan.piles, pile.name);
  amend?.(draft);
  if (plan.forced) {
    const forcedPile = leaderOf(plan.piles);
    const lostStores = registerStores(draft, forcedPile, stores);
    draft.epoch = { id: random.id(), forcedPile, partial: lostStores || pileOf(parent, forcedPile).partial };
  }
  for (const pile of draft.piles) {
    const before = pile.state;
    pile.state = stateOf(plan.piles, pile.name);
    if (isInSync(pile.state)) pile.partial = false;
    if (pile.state !== 'NOT_SYNCHRONIZED') {
      pile.syncId = null;
      for (const side of sidesOf(draft, pile.name)) side.submode = null;
    } else if (before !== 'NOT_SYNCHRONIZED' || doubts.length > 0) {
      // A proposal in doubt may have stopped the live traffic to this pile, so its stages count for nothing.
      pile.syncId = random.id();
      pile.partial = true;
      for (const side of sidesOf(draft, pile.name)) side.submode = SUBMODES[0];
      registerStores(draft, pile.name, stores);
    }
  }
  raiseGenerations(draft, ancestors);
  return draft;
}
