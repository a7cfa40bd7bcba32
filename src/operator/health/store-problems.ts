import { type ClusterConfig, type NodeConfig, schemeOf } from '../../distconf/config.js';
import { withRolledBackWitness } from '../../distconf/pulse.js';
import { incompletenessOf, isRefilledInPlace, problemOfNode, problemsOf } from '../../distconf/stores.js';
import type { Survey } from '../../distconf/survey.js';
import { isRefillable, type Problem } from '../../piles/situation.js';
import { isInSync, leaderOf, pilesWhere, stateOf } from '../../piles/states.js';
import { PilebridgeError } from '../../runtime/errors.js';
import type { Reports } from '../nodes/reports.js';

/** Something that `status` and `doctor` both name: a sentence, and what to do. */
export interface Concern {
  detail: string;
  hint: string;
}

const sentence = (clause: string): string => `${clause.charAt(0).toUpperCase()}${clause.slice(1)}.`;

export function cloneProblem(node: string, reports: Reports): Concern | null {
  const observer = [...reports.values()].find(({ clones }) => clones?.includes(node));
  if (!observer && !reports.get(node)?.refusal) return null;
  return {
    detail: `A second process runs as node ${node}, from a copy of its data folder, and is refused.`,
    hint: `Stop the clone, which is the one that is not at the address of ${node}. ${
      reports.get(node)?.distrust
        ? 'It may have served while the original was stopped, so keep its folder, which may be the newest.'
        : 'Then delete its folder.'
    }`,
  };
}

/** The quoted command that disconnects a pile. Null if no sound pile is left to serve. */
function failoverFrom(config: ClusterConfig, reports: Reports, pile: string): string | null {
  const problems = problemsOf(config, reports);
  const others = pilesWhere(config.piles, isInSync).filter((name) => name !== pile);
  const sound = others.find((name) => !problems.has(name));
  if (sound === undefined) return null;
  const choice = others.length > 1 && leaderOf(config.piles) === pile ? ` --new-primary ${sound}` : '';
  return `"pilebridge failover --pile ${pile}${choice}"`;
}

/** How a store that is not the sound, registered one gets back into service. */
function recoveryHint(config: ClusterConfig, reports: Reports, { pile }: NodeConfig, problem: Problem): string {
  const state = stateOf(config.piles, pile);
  const rejoin = `"pilebridge rejoin --pile ${pile}"`;
  const failover = failoverFrom(config, reports, pile);
  const bearable = isInSync(state) && !problemsOf(config, reports).has(pile);
  const rebuilt = 'It is rebuilt by itself. "pilebridge repair status" follows that.';
  if (bearable && isRefilledInPlace(config, pile, problem)) return rebuilt;
  if (bearable && problem.kind === 'foreign-store')
    return 'Put its own data folder back. Failing that, start the node on an empty folder, which is filled by itself.';
  if (isInSync(state) && failover === null)
    return `Put its newest data folder back, or start the other piles. Failing that, "pilebridge recover --pile ${pile}" reports what forcing would lose.`;
  if (!isRefillable(problem)) {
    const leave = state === 'DISCONNECTED' ? '' : `run ${failover ?? 'a failover'}, `;
    return `Put its own data folder back. Failing that, ${leave}stop the nodes of the pile, and run "pilebridge wipe --pile ${pile}".`;
  }
  if (state === 'NOT_SYNCHRONIZED') return `It is refilled after this rejoin. If that breaks off, run ${rejoin} again.`;
  if (!isInSync(state)) return `Run ${rejoin}, which refills it.`;
  return schemeOf(config, pile).width > 1 ? rebuilt : `Run ${failover ?? ''}, and then ${rejoin}, which refills it.`;
}

/** Null for a store that is sound, and for one that does not answer. */
export function storeProblem(config: ClusterConfig, reports: Reports, node: NodeConfig): Concern | null {
  const report = reports.get(node.name);
  const problem = report && problemOfNode(node, report);
  if (report?.removed && report.config)
    return {
      detail: sentence(report.removed),
      hint: `Fetch the current cluster file. If this is the only copy left, "pilebridge recover --pile ${node.pile}" reports what forcing would lose.`,
    };
  if (report?.removed)
    return { detail: sentence(report.removed), hint: 'Stop it, and start it on an empty data folder.' };
  if (problem) return { detail: sentence(problem.detail), hint: recoveryHint(config, reports, node, problem) };
  const incomplete = incompletenessOf(node, report);
  return incomplete === null
    ? null
    : { detail: sentence(incomplete), hint: 'It serves on, and is refilled by itself once another copy is in sync.' };
}

/** A pile that served alone from a restored store has writes that no other has, and lacks some that another has. */
export function forkedStoreError(config: ClusterConfig, reports: Reports): PilebridgeError | null {
  const [forked] = [...problemsOf(config, reports)].filter(([, { kind }]) => kind === 'diverged-store');
  if (!forked) return null;
  const [pile, { detail }] = forked;
  const others = config.piles.filter(({ name }) => name !== pile);
  const rival = others.find((one) => isInSync(one.state)) ?? others[0];
  if (!rival)
    return new PilebridgeError(
      'SPLIT_BRAIN',
      `Split brain: ${detail}.`,
      `To go on with that history, run "pilebridge recover --pile ${pile} --force". To keep that of the other nodes, first start this one on an empty folder.`,
    );
  const { name: other, state } = rival;
  const failover = isInSync(stateOf(config.piles, pile)) && (failoverFrom(config, reports, pile) ?? 'a failover');
  const leave = !isInSync(state)
    ? `run "pilebridge recover --pile ${other} --force", then `
    : failover
      ? `run ${failover}, then `
      : '';
  return new PilebridgeError(
    'SPLIT_BRAIN',
    `Split brain: ${detail}. No data crosses between pile ${pile} and the others.`,
    `To keep the data of pile ${other}, ${leave}stop the nodes of ${pile} and run "pilebridge wipe --pile ${pile}". ` +
      `To keep that of pile ${pile}, run "pilebridge recover --pile ${pile} --force", and wipe the others. ` +
      'Then start the wiped nodes and rejoin their pile.',
  );
}

/** The survey with what the controllers have found out about the witness. */
export function withWitnessReports(survey: Survey, reports: Reports): Survey {
  return [...reports.values()].some(({ witnessRolledBack }) => witnessRolledBack)
    ? withRolledBackWitness(survey)
    : survey;
}

export const WITNESS_ROLLED_BACK: Concern = {
  detail: 'The witness is rolled back, as after a restore from a backup, and cannot vouch for a failover.',
  hint: 'Start the etcd of every pile that may be in sync, and the witness is mended by itself.',
};
