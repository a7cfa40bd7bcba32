import type { JobReport } from '../../controller/job-report.js';
import { assess } from '../../distconf/assess.js';
import { type ClusterConfig, type NodeConfig, nodesOf, sidesOf, storageNodesOf } from '../../distconf/config.js';
import { isLeftOut } from '../../distconf/layout.js';
import { problemOfNode, problemOfPile, problemsOf } from '../../distconf/stores.js';
import { faultOf, type Survey } from '../../distconf/survey.js';
import { failoverLine } from '../../piles/planner.js';
import { needsForce, type Operation } from '../../piles/situation.js';
import { isConnected, isInSync, leaderOf, pileIn, pilesWhere, stateOf } from '../../piles/states.js';
import { hasCode, PilebridgeError } from '../../runtime/errors.js';
import { counted } from '../../runtime/text.js';
import type { Reports } from '../nodes/reports.js';
import { tabletProblems } from './damage.js';
import { cloneProblem, storeProblem } from './store-problems.js';

export function jobsOf(reports: Reports): JobReport[] {
  return [...reports.values()].flatMap(({ jobs }) => jobs);
}

/** It has missed writes, or is missing them now while its groups go on without it. */
export function isLagging(config: ClusterConfig, reports: Reports, { name, pile }: NodeConfig): boolean {
  if (!isInSync(stateOf(config.piles, pile)) || !storageNodesOf(config, pile).some((node) => node.name === name))
    return false;
  const neighbours = [...reports.values()].filter((report) => isInSync(stateOf(config.piles, report.pile)));
  if (neighbours.some(({ lagging }) => lagging.includes(name))) return true;
  return !reports.has(name) && !problemOfPile(config, pile, (node) => problemOfNode(node, reports.get(node.name)));
}

export function incompleteDisksOf(config: ClusterConfig, { name, pile }: NodeConfig): number {
  return sidesOf(config, pile)
    .flatMap(({ disks }) => disks)
    .filter(({ node, fill }) => node === name && fill).length;
}

export function jobProblems(config: ClusterConfig, reports: Reports): string[] {
  const jobs = jobsOf(reports);
  const { state } = config.copy;
  return [
    ...(state === 'running' ? [] : [`Repair is ${state}. Run "pilebridge repair resume".`]),
    ...jobs.flatMap(({ kind, pile, stall }) => (stall ? `The ${kind} in pile ${pile} is stalled: ${stall}.` : [])),
    // A later comparison of everything knows better.
    ...jobs
      .slice(
        Math.max(
          0,
          jobs.findLastIndex((job) => job.subject === 'all piles' && job.state === 'done'),
        ),
      )
      .flatMap(({ kind, faults, mended, named }) =>
        // A rejoin's losses are named by the tablets, until their keys are deleted.
        faults > mended && kind !== 'rejoin'
          ? `The ${kind} found ${counted(faults - mended, 'fault')} that it did not mend, such as: ${named[0] ?? ''}. Run "pilebridge verify --repair".`
          : [],
      ),
  ];
}

export function syncOf(config: ClusterConfig, reports: Reports, pile: string): JobReport | null {
  const syncId = config.piles.find(({ name }) => name === pile)?.syncId;
  return jobsOf(reports).findLast((job) => job.kind === 'rejoin' && job.id === syncId) ?? null;
}

/** The in-sync piles that the serving side cannot use, and why. Any one of them pauses service. */
export function failedPiles(config: ClusterConfig, reports: Reports, lagTimeoutMs: number): Map<string, string> {
  const problems = problemsOf(config, reports);
  // A request may wait a lag timeout for one node without its pile having failed.
  const waits = nodesOf(config, leaderOf(config.piles)).flatMap(({ name }) => reports.get(name)?.waits ?? []);
  return new Map(
    pilesWhere(config.piles, isInSync).flatMap((pile) => {
      const cause =
        problems.get(pile)?.detail ??
        waits.find((wait) => wait.pile === pile && wait.waitedMs > lagTimeoutMs + 1000)?.cause;
      return cause === undefined ? [] : [[pile, cause] as const];
    }),
  );
}

export function lesserProblems(
  config: ClusterConfig,
  survey: Survey,
  reports: Reports,
  failed: Map<string, string>,
): string[] {
  return config.piles.flatMap(({ name, state }) => {
    const ofNodes = nodesOf(config, name).flatMap((node) => {
      const report = reports.get(node.name);
      const incomplete = incompleteDisksOf(config, node);
      const silent = failed.has(name) || report ? null : problemOfNode(node, report);
      const concerns = [storeProblem(config, reports, node), cloneProblem(node.name, reports)];
      const cut = config.nodes.filter(
        (peer) =>
          report?.unreachable.includes(peer.name) &&
          reports.has(peer.name) &&
          isConnected(stateOf(config.piles, peer.pile)),
      );
      return [
        ...(silent ? [`In pile ${name}, ${silent.detail}.`] : []),
        ...concerns.flatMap((concern) => (concern ? `${concern.detail} ${concern.hint}` : [])),
        ...(report?.troubles ?? []).map((trouble) => `On node ${node.name}, ${trouble}.`),
        ...(report && isLagging(config, reports, node)
          ? [`Node ${node.name} is lagging, and catches up by itself.`]
          : []),
        ...(incomplete > 0 && isInSync(state)
          ? [
              isLeftOut(config, node.name) && !report
                ? `Pile ${name} goes on without node ${node.name}, which catches up by itself once it is back.`
                : `Node ${node.name} has ${counted(incomplete, 'disk')} to be rebuilt.`,
            ]
          : []),
        ...(report && !report.hasQuorum && survey.records.has(name)
          ? [`Node ${node.name} cannot reach the etcd of its pile${report.etcdFault ? `: ${report.etcdFault}` : ''}.`]
          : []),
        ...(report?.full ? [`The disk of node ${node.name} is full. Delete objects or add space.`] : []),
        ...(isConnected(state) ? cut.map((peer) => `Node ${node.name} cannot reach node ${peer.name}.`) : []),
        ...(report?.tablets ?? []).flatMap(tabletProblems),
      ];
    });
    return [
      ...(state === 'PRIMARY' || state === 'SYNCHRONIZED' ? [] : [`Pile ${name} is ${state}.`]),
      ...(survey.silent.has(name) ? [`The etcd of pile ${name} ${faultOf(survey, name)}.`] : []),

      ...ofNodes,
    ];
  });
}

/** Offers a command only if the planner would let it through now. */
export function adviceFor(config: ClusterConfig, survey: Survey, reports: Reports, failed: string[]): string | null {
  const offer = (operation: Operation, command: string): string => {
    try {
      assess(survey, config, reports, operation);
      return `pilebridge ${command}`;
    } catch (error) {
      if (operation.kind === 'rejoin' && hasCode(error, 'UNREACHABLE'))
        return `Once pile ${operation.pile} runs again: pilebridge ${command}`;
      if (error instanceof PilebridgeError) return `${error.message} ${error.hint}`;
      throw error;
    }
  };
  if (failed.length > 0) {
    const newPrimary = [leaderOf(config.piles), ...pilesWhere(config.piles, isInSync)].find(
      (name) => !failed.includes(name),
    );
    // A pile that is only down may have the data, and is worth waiting for.
    const problems = problemsOf(config, reports);
    const [forced] = failed.every((name) => needsForce(problems.get(name))) ? failed : [];
    if (newPrimary === undefined && forced !== undefined) return `pilebridge recover --pile ${forced}`;
    return offer({ kind: 'failover', piles: failed, newPrimary }, failoverLine(failed, newPrimary));
  }
  const [pile, syncing] = [pileIn(config.piles, 'DISCONNECTED'), pileIn(config.piles, 'NOT_SYNCHRONIZED')];
  if (pile !== undefined) return offer({ kind: 'rejoin', pile }, `rejoin --pile ${pile}`);
  return syncing === undefined ? null : `pilebridge wait --pile ${syncing} --state SYNCHRONIZED --timeout 1h`;
}
