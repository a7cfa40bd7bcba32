import type { Beat } from '../controller/context.js';
import type { JobReport } from '../controller/job-report.js';
import type { Usage } from '../disk/engine/space-guard.js';
import type { History, Sighting } from '../disk/runs/history.js';
import type { ClusterConfig } from '../distconf/config.js';
import type { Traffic } from '../frontends/meter.js';
import type { TabletReport } from '../tablets/host.js';

/** What a node's admin endpoint tells the operator's commands. */
export interface NodeReport extends Beat {
  cluster: string;
  node: string;
  pile: string;
  version: string;
  config: ClusterConfig | null;

  /** Null without TLS. */
  certificateExpiresMs: number | null;
  usage: Usage;
  controller: boolean;
  splitBrain: boolean;
  /** Null unless the node is a controller and there is a witness. */
  witnessUp: boolean | null;
  traffic: Traffic;
  /** A running mean for each pile that this node's tablets use. */
  roundTripMs: Record<string, number>;
  tablets: TabletReport[];
  jobs: JobReport[];
  /** The first release reports none of the rest. */
  witnessRolledBack?: boolean;
  /** What keeps its store from its upkeep, or from taking writes. */
  troubles?: string[];
  /** The files that hold what its starts cut off the journal. */
  setAside?: string[];
  /** The nodes of which it refuses a second process. */
  clones?: string[];
  /** Why this very process is refused as a clone. */
  refusal?: string | null;
  /** Lets a command compare stores that cannot reach each other. `confirmers` have found the present run current. */
  recency?: { history: History; sightings: Readonly<Record<string, Sighting>>; confirmers: string[] };
}
