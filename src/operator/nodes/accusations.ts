import { type Sighting, wentBack } from '../../disk/runs/history.js';
import { type ClusterConfig, stillCounts } from '../../distconf/config.js';
import { areDiverged } from '../../distconf/lineage.js';
import type { NodeReport } from '../../node/report.js';
import type { Reports } from './reports.js';

// Nodes judge each other when they meet. A command judges those that only it can reach.

/** What each observer remembers of each other node's store. */
export type Memories = ReadonlyMap<string, Readonly<Record<string, Sighting>>>;

/** Of the nodes whose word counts. */
export function memoriesIn(config: ClusterConfig, reports: Reports): Memories {
  return new Map(
    config.nodes.flatMap(({ name, storeId }) => {
      const report = reports.get(name);
      if (!report?.config || !report.recency || areDiverged(report.config, config)) return [];
      const trusted = report.distrust?.kind === 'damaged' ? report.distrust.storeId : report.storeId;
      return trusted === storeId ? [[name, report.recency.sightings] as const] : [];
    }),
  );
}

function judged(
  reports: Reports,
  memories: Memories,
  isComparable: (report: NodeReport, observer: string, seen: Sighting) => boolean,
): Reports {
  const judge = (report: NodeReport): NodeReport => {
    const { node, recency, distrust, storeId, config } = report;
    if (!recency || !config || distrust) return report;
    const [accuser] =
      [...memories].find(([observer, sightings]) => {
        const seen = Object.hasOwn(sightings, node) ? sightings[node] : undefined;
        return (
          seen &&
          stillCounts(config, node, seen.epoch) &&
          isComparable(report, observer, seen) &&
          wentBack(recency.history, seen)
        );
      }) ?? [];
    if (accuser === undefined) return report;
    return {
      ...report,
      distrust: { kind: 'rolled-back', cause: `node ${accuser} remembers a later state of it`, storeId },
    };
  };
  return new Map([...reports].map(([name, report]) => [name, judge(report)]));
}

/** The reports as they would be if the nodes had met those who remembered this before they reported. */
export function judgedBy(reports: Reports, earlier: Memories): Reports {
  return judged(reports, earlier, () => true);
}

/** The same among reports from one moment, in which a sighting of the present run may simply be the newer. */
export function withAccusations(config: ClusterConfig, reports: Reports): Reports {
  return judged(
    reports,
    memoriesIn(config, reports),
    ({ recency }, observer, seen) =>
      seen.id !== recency?.history.runs.at(-1)?.id && !recency?.confirmers.includes(observer),
  );
}
