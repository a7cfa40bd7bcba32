import { plan } from '../piles/planner.js';
import type { Operation, Plan, Situation, Step } from '../piles/situation.js';
import type { ClusterConfig } from './config.js';
import { supersedes } from './lineage.js';
import { WITNESS } from './quorum.js';
import { deciderOf } from './record.js';
import { incompletePilesOf, problemsOf, type Stores } from './stores.js';
import { faultOf, type Survey } from './survey.js';

export interface Assessment {
  parent: ClusterConfig;
  plan: Plan;
  /** Open proposals whose decider cannot be asked. They may have been committed. */
  doubts: ClusterConfig[];
}

export function openProposalsIn({ records }: Survey): ClusterConfig[] {
  const all = [...records.values()].flatMap(({ proposals }) => proposals);
  return [...new Map(all.map((proposal) => [proposal.id, proposal])).values()];
}

function witnessOf(survey: Survey, parent: ClusterConfig, doubts: ClusterConfig[]): Situation['witness'] {
  // The other side may be asking another witness by now.
  if (doubts.some(({ witness }) => witness?.join() !== parent.witness?.join())) return 'unreachable';
  if (parent.witness && survey.records.get(WITNESS)?.rolledBack) return 'rolled-back';
  // An emptied witness has forgotten whom it saw disconnected, so it vouches for nobody.
  return !parent.witness ? 'none' : survey.records.get(WITNESS)?.committed ? 'reachable' : 'unreachable';
}

/** The one check behind a command, its dry run and the advice of `status`. */
export function assess(survey: Survey, parent: ClusterConfig, stores: Stores, operation: Operation | Step): Assessment {
  const silent = parent.piles.filter(({ name }) => !survey.records.has(name));
  const doubts = openProposalsIn(survey).filter(
    (proposal) => supersedes(proposal, parent) && !survey.records.get(deciderOf(proposal))?.committed,
  );
  const situation = {
    piles: parent.piles,
    intent: parent.intent,
    doubts: doubts.map(({ piles }) => piles),
    silentQuorums: new Map(silent.map(({ name }) => [name, faultOf(survey, name)])),
    problems: problemsOf(parent, stores),
    incomplete: incompletePilesOf(parent, stores),
    witness: witnessOf(survey, parent, doubts),
    witnessFault: survey.records.get(WITNESS)?.committed ? 'may have been replaced' : faultOf(survey, WITNESS),
  } as const;
  return { parent, doubts, plan: plan(situation, operation) };
}
