import type { ClusterConfig } from '../../distconf/config.js';
import { headsOf } from '../../distconf/lineage.js';
import { WITNESS } from '../../distconf/quorum.js';
import { isInSync, pilesWhere, stateOf } from '../../piles/states.js';

export type Role = 'primary' | 'standby' | 'disconnected' | 'unknown';

/** Stands among the etcd quorums for a node that was serving clients. No pile has this name. */
export const SERVING_NODE = ' node';

/** What one source held, with no proposal open, at some moment after `askedMs`. */
export interface Sighting {
  config: ClusterConfig;
  askedMs: number;
}

function roleIn({ piles }: ClusterConfig, pile: string): Role {
  const state = stateOf(piles, pile);
  // As for a load balancer, the old pile stays the primary until a switchover has ended.
  if (state === 'PRIMARY' || state === 'DEMOTED') return 'primary';
  return isInSync(state) ? 'standby' : 'disconnected';
}

/**
 * A pile's role, if the sightings since `sinceMs` prove that no commit before then has been missed. A pile's own etcd
 * does not: it knows nothing of a failover away from it. But each commit reaches the new leader, which was in sync, and
 * either every other pile in sync or the witness. And a node serves only under the newest config.
 */
export function roleOf(pile: string, sightings: ReadonlyMap<string, Sighting>, sinceMs: number): Role {
  const fresh = new Map([...sightings].filter(([, { askedMs }]) => askedMs >= sinceMs));
  const [head, ...rivals] = headsOf([...fresh].flatMap(([name, { config }]) => (name === WITNESS ? [] : config)));
  if (!head || rivals.length > 0) return 'unknown';
  const witness = head.witness && fresh.get(WITNESS)?.config;
  // A witness that a force recovery left behind vouches for nothing.
  const [newest = head, ...others] = witness?.epoch.id === head.epoch.id ? headsOf([head, witness]) : [];
  if (others.length > 0) return 'unknown';
  const inSync = pilesWhere(newest.piles, isInSync);
  const heard = inSync.filter((name) => fresh.has(name));
  const confirmed =
    heard.length === inSync.length ||
    (heard.length > 0 && witness?.epoch.id === head.epoch.id) ||
    fresh.get(SERVING_NODE)?.config.id === newest.id ||
    // No pile comes back into sync without its own etcd.
    (!inSync.includes(pile) && fresh.has(pile));
  return confirmed ? roleIn(newest, pile) : 'unknown';
}
