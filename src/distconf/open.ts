import { etcdAccessOf } from '../config/credentials.js';
import type { ClusterSpec } from '../config/schema.js';
import type { Clock } from '../runtime/clock.js';
import { EtcdStore } from './etcd-store.js';
import { EtcdQuorum, WITNESS } from './quorum.js';
import { EtcdQuorums } from './quorums.js';

/** `holder` names the certificate to show. By default it is the operator's. */
export function openStore(spec: ClusterSpec, etcd: string[], clock: Clock, holder?: string): EtcdStore {
  return new EtcdStore(etcd, `/pilebridge/${spec.name}/`, clock, {
    ...etcdAccessOf(spec, holder),
    routes: spec.routes,
  });
}

/** The real etcd clusters that a cluster file names. */
export function openQuorums(spec: ClusterSpec, clock: Clock, holder?: string): EtcdQuorums {
  const open = (name: string, etcd: string[]): EtcdQuorum =>
    new EtcdQuorum(name, openStore(spec, etcd, clock, holder), clock);
  const quorums = new EtcdQuorums(
    spec.piles.map(({ name, etcd }) => open(name, etcd)),
    clock,
    (etcd) => open(WITNESS, etcd),
  );
  quorums.useWitness(spec.witness?.etcd);
  return quorums;
}
