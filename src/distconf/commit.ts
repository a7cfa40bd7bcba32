import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { ignore } from '../runtime/tasks.js';
import type { ClusterConfig } from './config.js';
import { describeQuorum } from './quorum.js';
import { type EtcdQuorums, STEP_TIMEOUT_MS } from './quorums.js';
import { commit, deciderOf, hasCommitted, isOpen, prepare } from './record.js';

export type Attempt =
  | { outcome: 'committed' }
  /** Another writer came first. Nothing changed. */
  | { outcome: 'conflict' }
  /** Nothing changed. */
  | { outcome: 'unreachable'; quorum: string; cause: string };

export function unknownOutcome(message: string): PilebridgeError {
  return new PilebridgeError(
    'TIMEOUT',
    message,
    'The change may still complete. "pilebridge status" and "pilebridge history" tell, and the command may be run again.',
  );
}

/**
 * One attempt to commit a config. The proposal is prepared at its decider, the etcd quorum of the pile that leads in
 * it, then at the other `members`, and is then committed at the decider. That last swap alone decides the outcome. A
 * quorum takes a proposal only if all that it holds is in the proposal's lineage, so of two rivals that share a member
 * and know nothing of each other, at most one commits.
 *
 * `Distconf` calls this, and spreads the config afterwards. A proposal that fails is withdrawn where possible. If the
 * outcome cannot be known, as when the decider falls silent during the commit, this throws TIMEOUT.
 */
export async function attemptCommit(
  quorums: EtcdQuorums,
  proposal: ClusterConfig,
  parent: ClusterConfig | null,
  members: readonly string[],
  /** Asked once every member holds the proposal. */
  stillHolds: () => Promise<boolean> = () => Promise.resolve(true),
): Promise<Attempt> {
  const decider = deciderOf(proposal);
  const history = quorums.historySource(proposal, members);
  const prepared: string[] = [];
  const prepareAt = async (name: string): Promise<Attempt | null> => {
    try {
      const record = await quorums
        .get(name)
        .update((held) => prepare(held, proposal, parent), STEP_TIMEOUT_MS, history);
      if (!isOpen(record, proposal)) return { outcome: 'conflict' };
      prepared.push(name);
      return null;
    } catch (error) {
      if (isFault(error)) return { outcome: 'unreachable', quorum: name, cause: error.message };
      throw error;
    }
  };

  const refusal = await prepareAt(decider);
  if (refusal) return refusal;
  let failure: Attempt | null | undefined = { outcome: 'conflict' };
  try {
    const answers = await Promise.all(members.filter((name) => name !== decider).map(prepareAt));
    failure = answers.find((answer) => answer !== null) ?? ((await stillHolds()) ? null : { outcome: 'conflict' });
  } finally {
    // Only its writer commits a proposal, so one that cannot be cleared away now is harmless until it is settled.
    if (failure) await quorums.abort(proposal, prepared).catch(ignore);
  }
  if (failure) return failure;

  try {
    const record = await quorums.get(decider).update((held) => commit(held, proposal), STEP_TIMEOUT_MS, history);
    if (record.committed?.id === proposal.id) return { outcome: 'committed' };
    if (hasCommitted(record, proposal.id)) {
      // A failover takes a proposal in doubt into its lineage without carrying it out. Only the history tells.
      const entries = await quorums.get(decider).history(proposal.generation, STEP_TIMEOUT_MS);
      if (entries.some(({ id }) => id === proposal.id)) return { outcome: 'committed' };
      throw unknownOutcome(`Another change overtook generation ${proposal.generation} while it was committed.`);
    }
  } catch (error) {
    if (!isFault(error)) throw error;
    throw unknownOutcome(
      `While generation ${proposal.generation} was committed, ${describeQuorum(decider)} fell silent.`,
    );
  }
  await quorums.abort(proposal, prepared).catch(ignore);
  return { outcome: 'conflict' };
}
