import { etcdAccessOf } from '../config/credentials.js';
import type { ClusterSpec } from '../config/schema.js';
import type { Clock } from '../runtime/clock.js';
import { EtcdStore } from './etcd-store.js';
import { EtcdQuorum } from './quorum.js';
import { EtcdQuorums } from './quorums.js';

/** `holder` names the certificate to show. By default it is the operator's. */
export function openStore(spec: ClusterSpec, etcd: string[], clock: Clock, holder?: string): EtcdStore {
  return new EtcdStore(etcd, `/pilebridge/${spec.name}/`, clock, {
    ...etcdAccessOf(spec, holder),
    routes: spec.routes,
  });
}

export function openQuorum(spec: ClusterSpec, name: string, etcd: string[], clock: Clock, holder?: string): EtcdQuorum {
  return new EtcdQuorum(name, openStore(spec, etcd, clock, holder), clock);
}

/** The real etcd clusters, starting from those that a cluster file names. */
export function openQuorums(spec: ClusterSpec, clock: Clock, holder?: string): EtcdQuorums {
  return new EtcdQuorums(spec, clock, (name, etcd) => openQuorum(spec, name, etcd, clock, holder));
}
