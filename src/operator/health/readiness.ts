import { assess } from '../../distconf/assess.js';
import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import { describeQuorum, WITNESS } from '../../distconf/quorum.js';
import { isSilence, type Survey, withoutQuorums } from '../../distconf/survey.js';
import { isInSync, leaderOf, pilesWhere } from '../../piles/states.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { listed } from '../../runtime/text.js';
import { unconsultedPiles } from '../changes/stores.js';
import type { Reports } from '../nodes/reports.js';
import { type Concern, WITNESS_ROLLED_BACK } from './store-problems.js';

// Whether a failover could commit now.

export interface WriteFault {
  quorum: string;
  /** The controller that has tried. */
  node: string;
  cause: string;
}

export function writeFaultsIn(reports: Reports): WriteFault[] {
  return [...reports.values()].flatMap(({ node, quorumFaults = [] }) =>
    quorumFaults.flatMap(([quorum, cause]) => (cause === null ? [] : { quorum, node, cause })),
  );
}

/** The survey without the quorums that refuse writes. One that a controller merely cannot reach may still take ours. */
export function withoutRefusers(survey: Survey, reports: Reports): Survey {
  const refusals = writeFaultsIn(reports).filter(
    ({ quorum, cause }) => survey.records.has(quorum) && !isSilence(cause),
  );
  return withoutQuorums(survey, new Map(refusals.map(({ quorum, cause }) => [quorum, cause])));
}

/** What the controllers find wrong with the quorums that answer this command. */
export function writeConcerns(survey: Survey, reports: Reports): (Concern & { quorum: string })[] {
  const faults = writeFaultsIn(reports);
  return [...survey.records.keys()].flatMap((quorum) => {
    const own = faults.filter((fault) => fault.quorum === quorum);
    if (!own[0]) return [];
    const { cause } = own[0];
    return {
      quorum,
      detail: `Node ${listed(own.map(({ node }) => node))} cannot write to ${describeQuorum(quorum)}: ${cause}.`,
      hint: cause.includes('space exceeded')
        ? 'Compact and defragment that etcd, and then disarm its alarm.'
        : 'Until that is mended, no change that needs it can commit.',
    };
  });
}

export function witnessProblem(config: ClusterConfig, survey: Survey): string[] {
  if (config.witness && survey.records.get(WITNESS)?.rolledBack)
    return [`${WITNESS_ROLLED_BACK.detail} ${WITNESS_ROLLED_BACK.hint}`];
  if (!config.witness || survey.records.get(WITNESS)?.committed) return [];
  return [`The witness cannot vouch for a failover: ${survey.silent.get(WITNESS) ?? 'it holds no config'}.`];
}

/** Plans the failover as the command would after the loss of the whole pile. Returns the pile that would lead. */
export function rehearseLoss(config: ClusterConfig, survey: Survey, reports: Reports, pile: string): string | Concern {
  const newPrimary = [leaderOf(config.piles), ...pilesWhere(config.piles, isInSync)].find((name) => name !== pile);
  if (newPrimary === undefined)
    return { detail: 'It holds the only copy that is in sync.', hint: 'Rejoin another pile.' };
  const left = withoutQuorums(withoutRefusers(survey, reports), new Map([[pile, 'no answer']]));
  if (left.records.get(newPrimary)?.committed === null)
    return { detail: `The etcd of pile ${newPrimary} is empty.`, hint: 'A running node of that pile fills it.' };
  const [witness] = witnessProblem(config, left);
  if (witness) return { detail: witness, hint: 'Bring it back, or replace it.' };
  try {
    const { plan } = assess(left, config, reports, { kind: 'failover', piles: [pile], newPrimary });
    const paused = plan.warnings.find((text) => text.startsWith('Service stays paused'));
    return paused ? { detail: paused, hint: 'Run "pilebridge status".' } : newPrimary;
  } catch (error) {
    if (!(error instanceof PilebridgeError)) throw error;
    return { detail: error.message, hint: error.hint };
  }
}

/** For a cluster in which nothing else is amiss: what would still keep a failover from committing, or from coming. */
export function failoverProblems(config: ClusterConfig, survey: Survey, reports: Reports): string[] {
  const inSync = config.piles.length > 1 ? pilesWhere(config.piles, isInSync) : [];
  return inSync.flatMap((pile) => {
    const outcome = rehearseLoss(config, survey, reports, pile);
    const idle = config.auto.failover && !nodesOf(config, pile).some(({ name }) => reports.get(name)?.controller);
    return [
      ...(typeof outcome === 'string'
        ? []
        : [`If pile ${pile} were lost, no failover could commit. ${outcome.detail} ${outcome.hint}`]),
      ...(idle ? [`Pile ${pile} has elected no controller yet, so it would not fail over by itself.`] : []),
    ];
  });
}

/** After a power cut, a pile that starts alone cannot know whether the others went on without it. */
export function stalenessProblem(config: ClusterConfig, survey: Survey, reports: Reports, failed: string[]): string[] {
  const witness = survey.records.get(WITNESS);
  const unheard = unconsultedPiles(config, reports).filter(
    (pile) => failed.includes(pile) && !survey.records.has(pile),
  );
  const left = pilesWhere(config.piles, isInSync).filter((pile) => !failed.includes(pile));
  if (unheard.length === 0 || left.length === 0 || (witness?.committed && !witness.rolledBack)) return [];
  return [
    `Pile ${listed(left)} may be stale: it has not heard from pile ${listed(unheard)} since it started. ` +
      `To tell, start the etcd of pile ${listed(unheard)}${config.witness ? ' or the witness' : ''}, and look again.`,
  ];
}
