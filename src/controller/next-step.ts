import type { Settings } from '../config/settings.js';
import type { Assessment } from '../distconf/assess.js';
import { type ClusterConfig, nodesOf, pileOf, sidesOf, submodeOf } from '../distconf/config.js';
import { blankDisk } from '../distconf/layout.js';
import { HIGHEST_LEVEL, isFirstLevel, levelOf, nodesToUpgrade } from '../distconf/level.js';
import type { Operation, Step } from '../piles/situation.js';
import { isInSync, pileIn, pilesWhere, stateOf, SUBMODES } from '../piles/states.js';
import type { PilebridgeError } from '../runtime/errors.js';
import { failureOfNode, failureOfPile } from './failure-detection.js';
import type { Peers } from './peers.js';

const TRIM_LINEAGE_AT = 256;

export interface Observations {
  peer: Peers;
  /** How long this controller has seen the pile in its present state. */
  inStateMs: (pile: string) => number;
  /** What the pile's present stage has copied, once it is done. */
  stageDone: (pile: string) => number | null;
  tabletsPlaced: boolean;
  /** Where this node looks for a pile's etcd. */
  etcdOf: (pile: string) => string[] | undefined;
  allQuorumsCurrent: boolean;
}

export interface Decision {
  operation: Operation | Step;
  reason: string;
  amend?: (draft: ClusterConfig) => void;
  /** Sees the plan before the commit, and may refuse it by throwing. */
  onPlan?: (assessment: Assessment) => void;
  onRefusal?: (error: PilebridgeError) => void;
}

export const maintain = (reason: string, amend: (draft: ClusterConfig) => void): Decision => ({
  operation: { kind: 'maintain' },
  reason,
  amend,
});
/** Changing a pile's state takes it out of the hands of automatic rejoin, unless the step says otherwise. */
export function staysAutomatic(piles: string[]): (draft: ClusterConfig) => void {
  return (draft) => piles.forEach((pile) => (pileOf(draft, pile).autoDisconnected = true));
}

function disconnect(config: ClusterConfig, pile: string, reason: string): Decision {
  const amend = staysAutomatic(pileOf(config, pile).autoDisconnected ? [pile] : []);
  return { operation: { kind: 'failover', piles: [pile] }, reason, amend };
}

function finishStage(config: ClusterConfig, pile: string, copiedBytes: number): Decision {
  const done = submodeOf(config, pile);
  const next = SUBMODES[SUBMODES.findIndex((submode) => submode === done) + 1];
  const reason = `pile ${pile} finished the stage ${done ?? ''}`;
  if (next) return maintain(reason, (draft) => sidesOf(draft, pile).forEach((side) => (side.submode = next)));
  return {
    operation: { kind: 'finish-sync', pile },
    reason,
    amend: (draft) => (pileOf(draft, pile).copiedBytes = copiedBytes),
  };
}

/** The commit that the leading pile's controller should make now, if any. */
export function nextStep(config: ClusterConfig, seen: Observations, settings: Settings): Decision | null {
  const { piles, intent } = config;
  for (const { name, state } of piles) {
    const failure =
      state === 'NOT_SYNCHRONIZED' || state === 'SUSPENDED'
        ? failureOfPile(config, name, seen.peer, settings.detectionTime)
        : undefined;
    if (failure) return disconnect(config, name, `pile ${name} failed while ${state}: ${failure}`);
  }

  for (const pile of pilesWhere(piles, (state) => state === 'NOT_SYNCHRONIZED')) {
    const holds = (name: string): boolean =>
      sidesOf(config, pile).some(({ disks }) => disks.some(({ node, fill }) => node === name && !fill));
    const away = nodesOf(config, pile).find(
      (node) => holds(node.name) && failureOfNode(node, seen.peer, settings.detectionTime),
    )?.name;
    if (away === undefined) continue;
    // The node's disks may lack the Keeps for barriers that the sync has raised, so they start empty.
    return maintain(`the sync of pile ${pile} goes on without node ${away}`, (draft) => {
      for (const side of sidesOf(draft, pile))
        side.disks = side.disks.map((disk) => (disk.node === away ? blankDisk(draft, away) : disk));
    });
  }

  // A node that has never served has acknowledged nothing, so its first store is at worst lagging.
  const firstStores = new Map(
    config.nodes.flatMap(({ name, pile, storeId }) => {
      const { beat } = seen.peer(name);
      return storeId === null && beat?.empty && isInSync(stateOf(piles, pile)) ? [[name, beat.storeId] as const] : [];
    }),
  );
  if (firstStores.size > 0) {
    return maintain(`registered the stores of ${[...firstStores.keys()].join(', ')}`, (draft) => {
      for (const node of draft.nodes) node.storeId = firstStores.get(node.name) ?? node.storeId;
    });
  }

  const promoted = pileIn(piles, 'PROMOTED');
  if (promoted && seen.tabletsPlaced)
    return { operation: { kind: 'finish-switchover' }, reason: `the tablets have moved to pile ${promoted}` };
  if (intent && !promoted) {
    return {
      operation: { kind: 'takedown', pile: intent.takedown },
      reason: `the takedown of pile ${intent.takedown} goes on`,
    };
  }
  for (const { name, state } of piles) {
    if (state === 'SUSPENDED') {
      if (nodesOf(config, name).every((node) => seen.peer(node.name).beat?.drained ?? true))
        return disconnect(config, name, `pile ${name} has finished its requests`);
      if (seen.inStateMs(name) > settings.drainTimeout)
        return disconnect(config, name, `pile ${name} did not finish its requests in time`);
    }
    const copiedBytes = state === 'NOT_SYNCHRONIZED' ? seen.stageDone(name) : null;
    if (copiedBytes !== null) return finishStage(config, name, copiedBytes);
  }

  const releases = new Map(config.nodes.map(({ name }) => [name, seen.peer(name).beat ?? {}]));
  const upgraded = levelOf(config) < HIGHEST_LEVEL && nodesToUpgrade(config, releases).length === 0;
  const unrecorded = !isFirstLevel(config) && piles.some(({ name, etcd }) => !etcd && seen.etcdOf(name));
  if (upgraded || unrecorded) {
    const reason = upgraded ? `every node knows format level ${HIGHEST_LEVEL}` : "recorded each pile's etcd";
    return maintain(reason, (draft) => {
      draft.level = HIGHEST_LEVEL;
      for (const pile of draft.piles) {
        const etcd = pile.etcd ?? seen.etcdOf(pile.name);
        if (etcd) pile.etcd = etcd;
      }
    });
  }

  const seenByAll = (): boolean =>
    seen.allQuorumsCurrent && config.nodes.every(({ name }) => seen.peer(name).beat?.configId === config.id);
  if (config.lineage.length < TRIM_LINEAGE_AT || !seenByAll()) return null;
  return maintain('trimmed the lineage', (draft) =>
    Object.assign(draft, { lineage: [config.id], lineageFloor: config.generation }),
  );
}
