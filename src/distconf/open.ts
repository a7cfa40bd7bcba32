import type { ClusterSpec } from '../config/schema.js';
import { routed } from '../runtime/address.js';
import type { Clock } from '../runtime/clock.js';
import { EtcdStore } from './etcd-store.js';
import { Quorum } from './quorum.js';
import { Quorums } from './quorums.js';

/** The real etcd clusters that a cluster file names. */
export function openQuorums(spec: ClusterSpec, clock: Clock): Quorums {
  const quorums = spec.piles.map(({ name, etcd }) => {
    const endpoints = etcd.map((endpoint) => routed(spec.routes, endpoint));
    return new Quorum(name, new EtcdStore(endpoints, `/pilebridge/${spec.name}/`, clock), clock);
  });
  return new Quorums(quorums, clock);
}
