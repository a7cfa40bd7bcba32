import type { BlobId, Channel } from '../disk/blob-id.js';
import type { Fence } from '../disk/requests.js';
import { type ClusterConfig, type GroupPair, type GroupSide, schemeOf } from '../distconf/config.js';
import type { Availability } from '../groups/availability.js';
import { type Group, openGroup } from '../groups/group.js';
import { type Member, membersOf } from '../groups/members.js';
import type { PollContext } from '../groups/poll.js';
import type { Lane, Rpc } from '../interconnect/rpc.js';
import type { Scheme } from '../piles/redundancy.js';
import { isInSync, stateOf, type Submode } from '../piles/states.js';
import { required } from '../runtime/errors.js';
import type { Notifier } from '../runtime/notifier.js';
import type { PendingWaits } from './pending-waits.js';

/** What the proxy-proxies of one node share. */
export interface Bridge {
  rpc: Rpc;
  pile: string;
  config(): ClusterConfig;
  /** The config or a connection changed, so a retry may now succeed. */
  changes: Notifier;
  pendingWaits: PendingWaits;
  availability: Availability;
  /** Fetches blobs of a group from any store that may be believed, a disconnected pile's included. */
  rescue(group: number, ids: BlobId[]): Promise<Map<BlobId, Buffer>>;
  /** The blobs of one channel that the stores which may be believed have, in order. */
  rescueLog(group: number, channel: Channel): Promise<BlobId[]>;
}

/** One pile's group in a pair. */
export interface Side {
  pile: string;
  group: Group;
  scheme: Scheme;
  layout: GroupSide;
  disks: Member[];
  context: PollContext;
  /** Null for a pile that is in sync. */
  submode: Submode | null;
}

/** Whom a group pair's requests go to under one config. */
export interface View {
  config: ClusterConfig;
  /** The node's own pile comes first. */
  inSync: Side[];
  syncing: Side[];
}

export function fenceOf(config: ClusterConfig, pair: GroupPair): Fence {
  return {
    group: pair.id,
    mode: config.piles.map(({ state }) => state).join('/'),
    submode: pair.sides.map(({ submode }) => submode ?? '').join('/'),
    ppGeneration: pair.ppGeneration,
  };
}

function viewOf(bridge: Bridge, groupId: number, lane: Lane): View {
  const { availability, changes, rpc } = bridge;
  const config = bridge.config();
  const pair = required(
    config.groups.find(({ id }) => id === groupId),
    `group ${groupId}`,
  );
  const fence = fenceOf(config, pair);
  const sides = pair.sides
    .map((side): Side => {
      const { pile, submode } = side;
      const context = {
        availability,
        changes,
        isCurrent: () => bridge.config() === config,
        catchingUp: !takesData(side),
      };
      const scheme = schemeOf(config, pile);
      const disks = membersOf(rpc, availability, side, fence, lane);
      return {
        pile,
        submode,
        scheme,
        disks,
        context,
        layout: side,
        group: openGroup(context, scheme, disks, side.salvage ?? false),
      };
    })
    .sort((left, right) => Number(right.pile === bridge.pile) - Number(left.pile === bridge.pile));
  return {
    config,
    inSync: sides.filter(({ pile }) => isInSync(stateOf(config.piles, pile))),
    syncing: sides.filter(({ pile }) => stateOf(config.piles, pile) === 'NOT_SYNCHRONIZED'),
  };
}

/** The view under the node's present config, made anew only when that has changed. */
export function followView(bridge: Bridge, groupId: number, lane: Lane): () => View {
  let view: View | null = null;
  return () => (view?.config === bridge.config() ? view : (view = viewOf(bridge, groupId, lane)));
}

export function takesData({ submode }: Pick<Side, 'submode'>): boolean {
  return submode === null || submode === 'WRITE_KEEP_BARRIER_DONOTKEEP_DATA';
}
