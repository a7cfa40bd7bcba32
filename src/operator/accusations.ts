import { type Sighting, wentBack } from '../disk/runs/history.js';
import { type ClusterConfig, incarnationOf, stillCounts } from '../distconf/config.js';
import { areDiverged } from '../distconf/lineage.js';
import { problemOfNode } from '../distconf/stores.js';
import type { NodeReport } from '../node/report.js';
import type { Reports } from './nodes.js';

/** The report as it would be if the node had met an observer with this sighting of it. */
export function accused(report: NodeReport, observer: string, seen: Sighting | undefined): NodeReport {
  const { recency, distrust, storeId, config } = report;
  if (!seen || !config || !stillCounts(config, report.node, seen.epoch)) return report;
  // A sighting of the present run may simply be newer than the report.
  if (!recency || distrust || seen.id === recency.history.runs.at(-1)?.id) return report;
  if (recency.confirmers.includes(observer) || !wentBack(recency.history, seen)) return report;
  return {
    ...report,
    distrust: { kind: 'rolled-back', cause: `node ${observer} remembers a later state of it`, storeId },
  };
}

/** Nodes judge each other when they meet. This covers those that only the command can reach. */
export function withAccusations(config: ClusterConfig, reports: Reports): Reports {
  const observers = config.nodes.flatMap((node) => {
    const report = reports.get(node.name);
    const credible = report?.config && !areDiverged(report.config, config) && !problemOfNode(node, report);
    return credible && report.recency?.history.incarnation === incarnationOf(node) ? report : [];
  });
  return new Map(
    [...reports].map(([name, report]) => [
      name,
      observers.reduce((judged, { node, recency }) => accused(judged, node, recency?.sightings[name]), report),
    ]),
  );
}
