import type { ClusterSpec } from '../config/schema.js';
import { routed } from '../runtime/address.js';
import type { Clock } from '../runtime/clock.js';
import { EtcdStore } from './etcd-store.js';
import { Quorum, WITNESS } from './quorum.js';
import { Quorums } from './quorums.js';

export function openQuorum(spec: ClusterSpec, name: string, etcd: string[], clock: Clock): Quorum {
  const endpoints = etcd.map((endpoint) => routed(spec.routes, endpoint));
  return new Quorum(name, new EtcdStore(endpoints, `/pilebridge/${spec.name}/`, clock), clock);
}

/** The real etcd clusters that a cluster file names. */
export function openQuorums(spec: ClusterSpec, clock: Clock): Quorums {
  const piles = spec.piles.map(({ name, etcd }) => openQuorum(spec, name, etcd, clock));
  const quorums = new Quorums(piles, clock, (etcd) => openQuorum(spec, WITNESS, etcd, clock));
  quorums.useWitness(spec.witness?.etcd);
  return quorums;
}
