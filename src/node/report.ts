import type { Summary } from '../buckets/api.js';
import type { JobReport } from '../controller/job-report.js';
import type { Beat } from '../controller/peers.js';
import type { Usage } from '../disk/engine/space-guard.js';
import type { History, Sighting } from '../disk/runs/history.js';
import type { ClusterConfig } from '../distconf/config.js';
import type { Traffic } from '../frontends/traffic-meter.js';
import type { TabletReport } from '../tablets/host.js';
import type { VolumeReport } from '../volumes/tablet/report.js';
import type { CredentialsReport } from './credentials-report.js';

/** A tablet's report, with the fields that its kind adds. */
export interface NodeTabletReport extends TabletReport {
  bucket?: Summary & { name: string };
  volume?: VolumeReport & { name: string; sizeBytes: number };
}

/** What a node's admin endpoint tells the operator's commands. */
export interface NodeReport extends Beat, CredentialsReport {
  cluster: string;
  node: string;
  pile: string;
  version: string;
  config: ClusterConfig | null;
  usage: Usage;
  controller: boolean;
  splitBrain: boolean;
  /** Null unless the node is a controller and there is a witness. */
  witnessUp: boolean | null;
  traffic: Traffic;
  /** A running mean for each pile that this node's tablets use. */
  roundTripMs: Record<string, number>;
  tablets: NodeTabletReport[];
  jobs: JobReport[];
  /** The first release reports none of the rest. */
  witnessRolledBack?: boolean;
  /** Why the node cannot read the etcd of its pile. */
  etcdFault?: string | null;
  /** On a controller: each etcd quorum that a failover may need, and why it takes no write, or null if it does. */
  quorumFaults?: [quorum: string, cause: string | null][];
  /** What keeps the node's store from its maintenance, or from taking writes. */
  troubles?: string[];
  /** The files that hold what the node's starts cut off the journal. */
  setAside?: string[];
  /** The nodes of which this node refuses a second process. */
  clones?: string[];
  /** Why this very process is refused as a clone. */
  refusal?: string | null;
  /** Lets a command compare stores that cannot reach each other. `confirmers` have found the present run current. */
  recency?: { history: History; sightings: Readonly<Record<string, Sighting>>; confirmers: string[] };
}
