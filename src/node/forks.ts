import type { Sighting } from '../disk/runs/history.js';
import type { Distrust, Fork, RunLedger } from '../disk/runs/run-ledger.js';
import {
  type ClusterConfig,
  incarnationOf,
  type NodeConfig,
  nodesOf,
  type PileConfig,
  schemeOf,
  sidesOf,
  submodeOf,
} from '../distconf/config.js';
import { sameAs } from '../distconf/membership.js';
import { isReadable } from '../distconf/stores.js';
import { isInSync, pilesWhere, SUBMODES } from '../piles/states.js';

// A restored store that serves before it is found out starts a second history, a fork.

// What a store can serve without, besides a pile. No pile has these names.
/** The piles that are added later. */
export const FUTURE_PILES = ' future';
/** The other node of a group of two. */
export const partnerMark = (node: string): string => ` node ${node}`;

/** The copies that a node's store does without if it serves under this config. */
export function absenteesOf(config: ClusterConfig, node: string, pile: string): string[] {
  const piles = pilesWhere(config.piles, (state) => !isInSync(state));
  const partners = (schemeOf(config, pile).needsAll ? sidesOf(config, pile) : [])
    .filter(({ disks }) => disks.some((disk) => disk.node === node && !disk.fill))
    .flatMap(({ disks }) => disks.filter(({ fill }) => fill?.stage === 'blank'));
  return [
    ...piles,
    ...(piles.length === config.piles.length - 1 ? [FUTURE_PILES] : []),
    ...new Set(partners.map((disk) => partnerMark(disk.node))),
  ];
}

/** Classifies this node's store, which `accuser` has seen in a later state: merely rolled back, or diverged. */
export function distrustOf(
  ledger: RunLedger,
  config: ClusterConfig,
  self: NodeConfig,
  accuser: NodeConfig,
  seen: Sighting,
): Distrust {
  const cause = `node ${accuser.name} remembers a later state of it`;
  const { forced, servedWithout, confirmers } = ledger.since(accuser.name, seen);
  const others = config.piles.map(({ name }) => name).filter((name) => name !== self.pile);
  const absent = accuser.pile === self.pile ? others : [others.includes(accuser.pile) ? accuser.pile : FUTURE_PILES];
  const wasAlone = absent.every((name) => servedWithout.includes(name));
  const { needsAll, width, writeQuorum } = schemeOf(config, self.pile);
  const hadNoPartner = nodesOf(config, self.pile).some(({ name }) => servedWithout.includes(partnerMark(name)));
  const members = nodesOf(config, self.pile).filter(
    (node) => node.name === self.name || confirmers.includes(node.name),
  );
  // Fewer stores than a write needs have acknowledged nothing.
  if (!wasAlone || members.length < (needsAll && !hadNoPartner ? width : writeQuorum))
    return { kind: forced ? 'diverged' : 'rolled-back', cause };
  const stores = members.map((node): Fork['stores'][number] => [node.name, incarnationOf(node) ?? '']);
  return { kind: 'diverged', cause, fork: { epoch: config.epoch.id, stores } };
}

/**
 * Whether this store served in a fork, and so holds its writes even if the store itself never went back. A force
 * recovery since then has settled the matter.
 */
export function isInFork(ledger: RunLedger, config: ClusterConfig, node: string, fork: Fork): boolean {
  return (
    fork.epoch === config.epoch.id &&
    fork.stores.some(([name, incarnation]) => name === node && incarnation === ledger.run.incarnation)
  );
}

/** In the last stage of its rejoin a pile takes every write, so no store serves without it. */
export function isLastStage(config: ClusterConfig, pile: string): boolean {
  return submodeOf(config, pile) === SUBMODES.at(-1);
}

function tookWrites(older: ClusterConfig, pile: PileConfig): boolean {
  const same = sameAs(pile, older.piles);
  return same !== undefined && (isInSync(same.state) || isLastStage(older, pile.name));
}

/** Whether some pile is in sync by `config` that did not even take writes by `older`. */
export function missedRejoin(older: ClusterConfig, config: ClusterConfig): boolean {
  return config.piles.some((pile) => isInSync(pile.state) && !tookWrites(older, pile));
}

/** Whether enough of a pile's stores have found this store current that each of the pile's writes is on one of them. */
export function hasConfirmed(ledger: RunLedger, config: ClusterConfig, pile: string): boolean {
  return sidesOf(config, pile).every((side) =>
    isReadable(schemeOf(config, pile), side, (node) => ledger.isConfirmedBy(node)),
  );
}
