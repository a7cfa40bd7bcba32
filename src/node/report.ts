import type { Beat } from '../controller/context.js';
import type { JobReport } from '../controller/job-report.js';
import type { Usage } from '../disk/engine/space-guard.js';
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
}
