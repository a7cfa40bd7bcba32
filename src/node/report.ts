import type { Beat } from '../controller/context.js';
import type { SyncReport } from '../controller/syncs.js';
import type { Usage } from '../disk/engine/space-guard.js';
import type { ClusterConfig } from '../distconf/config.js';
import type { TabletReport } from '../tablets/host.js';

/** What a node's admin endpoint tells the operator's commands. */
export interface NodeReport extends Beat {
  cluster: string;
  node: string;
  config: ClusterConfig | null;
  /** Null unless it is newer than `config`. */
  heard: ClusterConfig | null;
  usage: Usage;
  controller: boolean;
  /** The nodes that this one cannot reach. */
  unreachable: string[];
  tablets: TabletReport[];
  syncs: SyncReport[];
}
