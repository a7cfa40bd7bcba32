import type { Fence } from '../disk/requests.js';
import type { ClusterConfig, GroupPair } from '../distconf/config.js';
import { type Group, openGroup } from '../groups/group.js';
import type { Lane, Rpc } from '../interconnect/rpc.js';
import { isInSync, stateOf, type Submode } from '../piles/states.js';
import { required } from '../runtime/errors.js';

export interface Member {
  pile: string;
  group: Group;
  /** Null for a pile that is in sync. */
  submode: Submode | null;
}

/** Whom a group pair's requests go to under one config. */
export interface View {
  config: ClusterConfig;
  /** The node's own pile comes first. */
  inSync: Member[];
  syncing: Member[];
}

export function fenceOf(config: ClusterConfig, pair: GroupPair): Fence {
  return {
    group: pair.id,
    mode: config.piles.map(({ state }) => state).join('/'),
    submode: pair.sides.map(({ submode }) => submode ?? '').join('/'),
    ppGeneration: pair.ppGeneration,
  };
}

export function viewOf(config: ClusterConfig, groupId: number, ownPile: string, rpc: Rpc, lane: Lane): View {
  const pair = required(
    config.groups.find(({ id }) => id === groupId),
    `group ${groupId}`,
  );
  const fence = fenceOf(config, pair);
  const members = pair.sides
    .map((side) => ({ pile: side.pile, group: openGroup(rpc, side, fence, lane), submode: side.submode }))
    .sort((left, right) => Number(right.pile === ownPile) - Number(left.pile === ownPile));
  return {
    config,
    inSync: members.filter(({ pile }) => isInSync(stateOf(config.piles, pile))),
    syncing: members.filter(({ pile }) => stateOf(config.piles, pile) === 'NOT_SYNCHRONIZED'),
  };
}

export function takesData({ submode }: Member): boolean {
  return submode === null || submode === 'WRITE_KEEP_BARRIER_DONOTKEEP_DATA';
}
