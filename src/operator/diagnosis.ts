import type { SyncReport } from '../controller/syncs.js';
import { assess } from '../distconf/assess.js';
import { type ClusterConfig, nodesOf } from '../distconf/config.js';
import { WITNESS } from '../distconf/quorum.js';
import { problemOfNode, problemsOf } from '../distconf/stores.js';
import type { Survey } from '../distconf/survey.js';
import type { Operation } from '../piles/situation.js';
import { isConnected, isInSync, leaderOf, pileIn, pilesWhere, stateOf } from '../piles/states.js';
import { hasCode, PilebridgeError } from '../runtime/errors.js';
import type { Reports } from './nodes.js';

export function syncOf(config: ClusterConfig, reports: Reports, pile: string): SyncReport | null {
  const syncId = config.piles.find(({ name }) => name === pile)?.syncId;
  return [...reports.values()].flatMap(({ syncs }) => syncs).find((sync) => sync.syncId === syncId) ?? null;
}

/** The in-sync piles that the serving side cannot use, and why. Any one of them pauses service. */
export function failedPiles(config: ClusterConfig, reports: Reports): Map<string, string> {
  const problems = problemsOf(config, reports);
  const waits = nodesOf(config, leaderOf(config.piles)).flatMap(({ name }) => reports.get(name)?.waits ?? []);
  return new Map(
    pilesWhere(config.piles, isInSync).flatMap((pile) => {
      const cause =
        problems.get(pile)?.detail ?? waits.find((wait) => wait.pile === pile && wait.waitedMs > 2000)?.cause;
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
    const stall = syncOf(config, reports, name)?.stall;
    const ofNodes = nodesOf(config, name).flatMap((node) => {
      const report = reports.get(node.name);
      const problem = failed.has(name) ? null : problemOfNode(node, report);
      const cut = config.nodes.filter(
        (peer) =>
          report?.unreachable.includes(peer.name) &&
          reports.has(peer.name) &&
          isConnected(stateOf(config.piles, peer.pile)),
      );
      return [
        ...(problem ? [`In pile ${name}, ${problem.detail}.`] : []),
        ...(report && !report.hasQuorum && survey.records.has(name)
          ? [`Node ${node.name} cannot reach the etcd of its pile.`]
          : []),
        ...(report?.full ? [`The disk of node ${node.name} is full. Delete objects or add space.`] : []),
        ...(isConnected(state) ? cut.map((peer) => `Node ${node.name} cannot reach node ${peer.name}.`) : []),
        ...(report?.tablets ?? []).flatMap((tablet) =>
          tablet.damage ? `The tablet of ${tablet.name} is stopped: ${tablet.damage}.` : [],
        ),
      ];
    });
    return [
      ...(state === 'PRIMARY' || state === 'SYNCHRONIZED' ? [] : [`Pile ${name} is ${state}.`]),
      ...(survey.silent.has(name)
        ? [`The etcd of pile ${name} does not answer: ${survey.silent.get(name) ?? ''}.`]
        : []),
      ...(stall ? [`The sync of pile ${name} is stalled: ${stall}.`] : []),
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
    const flags = [...failed.map((name) => `--pile ${name}`), ...(newPrimary ? [`--new-primary ${newPrimary}`] : [])];
    return offer({ kind: 'failover', piles: failed, newPrimary }, `failover ${flags.join(' ')}`);
  }
  const [pile, syncing] = [pileIn(config.piles, 'DISCONNECTED'), pileIn(config.piles, 'NOT_SYNCHRONIZED')];
  if (pile !== undefined) return offer({ kind: 'rejoin', pile }, `rejoin --pile ${pile}`);
  return syncing === undefined ? null : `pilebridge wait --pile ${syncing} --state SYNCHRONIZED --timeout 1h`;
}

export function witnessProblem(config: ClusterConfig, survey: Survey): string[] {
  if (!config.witness || survey.records.get(WITNESS)?.committed) return [];
  return [`The witness cannot vouch for a failover: ${survey.silent.get(WITNESS) ?? 'it holds no config'}.`];
}
