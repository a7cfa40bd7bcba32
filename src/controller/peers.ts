import type { StoreFacts } from '../distconf/stores.js';
import type { PeerState } from '../interconnect/interconnect.js';
import type { Wait } from '../proxyproxy/pending-waits.js';

/** What each node tells its peers twice a second. */
export interface Beat extends StoreFacts {
  configId: string | null;
  full: boolean;
  /** Whether the node reaches its pile's etcd quorum. */
  hasQuorum: boolean;
  /** The node takes no more clients, and holds no request. */
  drained: boolean;
  /** The node is about to exit, so its tablets should move. */
  stopping: boolean;
  waits: Wait[];
  /** The node has served a client in the last seconds. */
  busy: boolean;
  /** The nodes that this node's disk or volumes have marked as having missed writes. */
  lagging: string[];
  /** The nodes that this one cannot reach. */
  unreachable: string[];
  /** The nodes whose disk does not answer this one in time. The first release tells of none. */
  shunned?: string[];
}

export interface PeerHealth extends PeerState<Beat> {
  /** For how long the peer has been on an older config than this node. */
  behindMs?: number;
  /** For how long the peer's disk has not answered this node. */
  stuckMs?: number;
}

export type Peers = (name: string) => PeerHealth;
