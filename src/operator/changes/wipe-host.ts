import type { ClusterSpec, NodeSpec } from '../../config/schema.js';
import { DataFolder, readIdentity } from '../../disk/data-folder.js';
import type { Sighting } from '../../disk/runs/history.js';
import { readSightings } from '../../disk/runs/run-ledger.js';
import { systemFolder } from '../../runtime/files.js';
import { askNodes, REPORT_TIMEOUT_MS, type Reports } from '../nodes/reports.js';

/** A stopped node's store, which no node can open until it is unlocked. */
export interface LockedStore {
  sightings(): Promise<Record<string, Sighting>>;
  wipe(): Promise<void>;
  unlock(): void;
}

/** What a wipe needs of the host that it runs on. A simulation supplies its own. */
export interface WipeHost {
  askNodes(): Promise<Reports>;
  /** Null if the node has no data here. */
  lock(node: NodeSpec): Promise<LockedStore | null>;
}

export function thisHost(spec: ClusterSpec): WipeHost {
  return {
    askNodes: () => askNodes(spec, 2 * REPORT_TIMEOUT_MS),
    async lock({ name, dataDir }) {
      // Hosts often share a path, so only the stamp in the folder says whose it is.
      const identity = await readIdentity(dataDir);
      if (identity?.cluster !== spec.name || identity.node !== name) return null;
      const folder = await DataFolder.lock(dataDir);
      return {
        sightings: () => readSightings(systemFolder(folder.storePath), identity.storeId),
        wipe: () => folder.wipe(),
        unlock: () => folder.unlock(),
      };
    },
  };
}
