import type { Sighting } from '../disk/runs/history.js';
import type { Distrust, Fork, RunLedger } from '../disk/runs/run-ledger.js';
import {
  type ClusterConfig,
  incarnationOf,
  type NodeConfig,
  nodesOf,
  schemeOf,
  sidesOf,
  submodeOf,
} from '../distconf/config.js';
import { isReadable } from '../distconf/stores.js';
import { isInSync, pilesWhere, SUBMODES } from '../piles/states.js';

// A restored store that serves before it is found out starts a second history, a fork.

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
  const wasAlone = config.piles.every(
    ({ name }) =>
      name === self.pile || (accuser.pile !== self.pile && name !== accuser.pile) || servedWithout.includes(name),
  );
  const members = nodesOf(config, self.pile).filter(
    (node) => node.name === self.name || confirmers.includes(node.name),
  );
  // Fewer stores than a write needs have acknowledged nothing.
  if (!wasAlone || members.length < schemeOf(config, self.pile).writeQuorum)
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

/** Whether some pile is in sync by `config` that did not even take writes by `older`. */
export function missedRejoin(older: ClusterConfig, config: ClusterConfig): boolean {
  const inSync = pilesWhere(config.piles, isInSync);
  return older.piles.some(({ name, state }) => inSync.includes(name) && !isInSync(state) && !isLastStage(older, name));
}

/** Whether enough of a pile's stores have found this store current that each of the pile's writes is on one of them. */
export function hasConfirmed(ledger: RunLedger, config: ClusterConfig, pile: string): boolean {
  return sidesOf(config, pile).every((side) =>
    isReadable(schemeOf(config, pile), side, (node) => ledger.isConfirmedBy(node)),
  );
}
