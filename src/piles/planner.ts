import { PilebridgeError } from '../runtime/errors.js';
import { listed } from '../runtime/text.js';
import { isSurelyInSync, refuse, type WantedStates, wantedBy } from './operations.js';
import {
  type Intent,
  isRefillable,
  needsForce,
  type Operation,
  type Plan,
  type Problem,
  type Situation,
  type Step,
} from './situation.js';
import {
  describeStates,
  hasOneLeader,
  isConnected,
  isInSync,
  isLeading,
  leaderOf,
  nextStates,
  type Pile,
  pilesWhere,
  stateOf,
} from './states.js';

export function requireKnownPile(piles: readonly { name: string }[], name: string): void {
  const known = piles.map((pile) => pile.name);
  if (known.includes(name)) return;
  throw new PilebridgeError('USAGE', `There is no pile "${name}".`, `The piles are ${listed(known)}.`);
}

export function pilesNamedBy(operation: Operation | Step): string[] {
  return [
    ...('pile' in operation ? [operation.pile] : []),
    ...('piles' in operation ? operation.piles : []),
    ...('set' in operation ? operation.set.map(({ name }) => name) : []),
    ...('newPrimary' in operation && operation.newPrimary !== undefined ? [operation.newPrimary] : []),
  ];
}

function checkLegal(before: readonly Pile[], after: Pile[]): void {
  for (const { name, state } of after) {
    const from = stateOf(before, name);
    if (state === from || nextStates(from).includes(state)) continue;
    throw refuse(
      `Pile ${name} cannot go from ${from} to ${state}.`,
      `From ${from} it may become ${listed(nextStates(from), 'or')}.`,
    );
  }
  if (hasOneLeader(after)) return;
  throw refuse(
    `The result would be ${describeStates(after)}.`,
    'A cluster has exactly one PRIMARY, or one DEMOTED with one PROMOTED. Set all the states in one command.',
  );
}

function problemOf({ silentQuorums, problems }: Situation, name: string): Problem | undefined {
  const fault = silentQuorums.get(name);
  return fault === undefined ? problems.get(name) : { kind: 'down', detail: `its etcd ${fault}` };
}

/** Disconnects the piles that this change cannot keep, and says why. */
function dropStragglers(situation: Situation, piles: Pile[], warnings: string[]): void {
  for (const pile of piles) {
    const before = stateOf(situation.piles, pile.name);
    const problem = problemOf(situation, pile.name);
    let why: string | undefined;
    if (isInSync(pile.state) && isInSync(before) && !isSurelyInSync(situation, pile.name)) {
      why = 'a change whose outcome is unknown may have taken it out of sync';
      if (pile.state !== 'SYNCHRONIZED') throw refuse(`Pile ${pile.name} may lack data: ${why}.`, 'Choose another.');
    } else if (problem && isConnected(before) && !isInSync(before) && isConnected(pile.state)) {
      if (pile.state !== 'SUSPENDED' && pile.state !== before) throw unfit(pile, problem, null);
      why = problem.detail;
    }
    if (why === undefined) continue;
    pile.state = 'DISCONNECTED';
    warnings.push(`Pile ${pile.name} is disconnected too: ${why}.`);
  }
}

const forcing = (pile: string): string => `"pilebridge recover --pile ${pile}" reports what forcing would lose`;

/** `leave` is the quoted failover that would go through instead, if any. */
function unfit({ name, state }: Pile, problem: Problem, leave: string | null): PilebridgeError {
  const message = `Pile ${name} is needed, but ${problem.detail}.`;

  if (problem.kind === 'down') {
    const hint =
      state === 'NOT_SYNCHRONIZED'
        ? 'Start it first.'
        : `Bring it back${leave ? `, or disconnect it with ${leave}` : ''}.`;
    return new PilebridgeError('UNREACHABLE', message, hint);
  }
  if (problem.kind === 'outdated') return refuse(message, 'Upgrade it, and start it again.');
  if (state === 'NOT_SYNCHRONIZED')
    return refuse(message, `Stop the node, run "pilebridge wipe --pile ${name}" on its host, and start it again.`);
  const hint = `Put the node's newest data folder back${leave ? `, or run ${leave} and then rejoin the pile` : ''}.`;
  return refuse(message, `${hint} If no other pile has the data, ${forcing(name)}.`);
}

function checkComplete({ piles, incomplete }: Situation, plan: Plan): void {
  const leader = leaderOf(plan.piles);
  const detail = incomplete.get(leader);
  if (detail === undefined || plan.forced || leader === leaderOf(piles)) return;
  throw refuse(
    `Pile ${leader} may lack data, because ${detail}.`,
    `It is refilled by itself while another pile is in sync and runs. If none is left, ${forcing(leader)}.`,
  );
}

function checkReach(situation: Situation, operation: Operation | Step, plan: Plan, wayOut: () => string | null): void {
  const urgent = operation.kind === 'failover' || operation.kind === 'maintain';
  for (const pile of plan.piles.filter(({ state }) => isConnected(state))) {
    const problem = problemOf(situation, pile.name);
    if (!problem) continue;
    if (pile.state === 'NOT_SYNCHRONIZED' && isRefillable(problem)) continue;
    if (plan.forced && needsForce(problem)) {
      plan.warnings.push(`In pile ${pile.name}, ${problem.detail}. Whatever it lacks is lost.`);
      continue;
    }
    // A failover or a maintenance commit may pass a failing pile, since an outage is mended one step at a time. But a
    // failover must not leave such a pile leading, which could give up the only whole copy.
    const promotes = isLeading(pile.state) && operation.kind !== 'maintain';
    if (!urgent || promotes || situation.silentQuorums.has(pile.name)) throw unfit(pile, problem, wayOut());
    plan.warnings.push(`Service stays paused until pile ${pile.name} is back or disconnected: ${problem.detail}.`);
  }
}

function checkWitness(situation: Situation, operation: Operation | Step, plan: Plan): void {
  const dropped = pilesWhere(situation.piles, isInSync).filter((name) => !isConnected(stateOf(plan.piles, name)));
  if (dropped.length === 0 || plan.forced) return;
  const unheard = dropped.filter((name) => situation.silentQuorums.has(name));
  const leader = leaderOf(plan.piles);
  const waived = operation.kind === 'failover' && operation.withoutWitness === true;
  if (situation.witness === 'rolled-back' && !waived) {
    throw refuse(
      'The witness is needed, but it has gone back in time, as after a restore, so it may have forgotten a failover.',
      'Start the etcd of every pile that may be in sync, and the witness is mended. Add --without-witness only if the pile that stays is known to have every write.',
    );
  }
  if (situation.witness === 'unreachable' && !waived) {
    const needed = `The witness is needed, but it ${situation.witnessFault}.`;
    if (unheard.length === 0) {
      const hint = 'Bring it back. If it is dead, not only cut off from here, add --without-witness to a failover.';
      throw new PilebridgeError('UNREACHABLE', needed, hint);
    }
    throw new PilebridgeError(
      'UNREACHABLE',
      `Pile ${leader} may be stale, if pile ${listed(unheard)} went on without it. ${needed}`,
      `Only the witness and the etcd of pile ${listed(unheard)} know. Bring either back, and "pilebridge status" tells. ` +
        `If neither can come back, and pile ${leader} is known to have been in sync until the outage, add --without-witness to a failover.`,
    );
  }
  plan.needsWitness = situation.witness === 'reachable';
  if (situation.witness === 'unreachable' || situation.witness === 'rolled-back') {
    plan.warnings.push(
      `Until a controller has updated the witness, it takes pile ${listed(dropped)} to be in sync, and would let it be promoted.`,
    );
  }
  if (plan.needsWitness || unheard.length === 0) return;
  plan.warnings.push(
    `Pile ${listed(unheard)} could not be consulted. If it disconnected pile ${leader} earlier, or is being failed ` +
      `over to from its own side, ${leader} lacks its writes and this change makes a split brain.`,
  );
}

function intentAfter(situation: Situation, wanted: WantedStates, piles: Pile[]): Intent | null {
  const intent = wanted.intent === undefined ? situation.intent : wanted.intent;
  if (!intent) return null;
  const state = stateOf(piles, intent.takedown);
  return state === 'DEMOTED' || state === 'SYNCHRONIZED' ? intent : null;
}

/**
 * Decides the next commit of an operation, or throws why there can be none. It does no IO, so a command, its dry run
 * and the controller all get the same answer from the same `Situation`. Unless the plan is forced, every transition is
 * legal, exactly one pile leads, and that pile is in sync even by the proposals in doubt.
 *
 * `assess` calls it for each attempt of a change. It takes the states that the operation wants, and disconnects the
 * piles that cannot be kept. It then checks that the piles which stay can do their part, that a new leader has all the
 * data, and whether the witness is needed. The controller plans any later commits of the operation.
 */
export function plan(situation: Situation, operation: Operation | Step): Plan {
  return decide(situation, operation, () => failoverPast(situation));
}

/** The quoted command that disconnects every failing pile at once, if that would go through. */
function failoverPast(situation: Situation): string | null {
  const inSync = pilesWhere(situation.piles, isInSync);
  const piles = inSync.filter((name) => problemOf(situation, name));
  const leads = !piles.includes(leaderOf(situation.piles));
  const newPrimary = leads
    ? undefined
    : inSync.find((name) => !piles.includes(name) && isSurelyInSync(situation, name));
  try {
    decide(situation, { kind: 'failover', piles, newPrimary }, () => null);
  } catch (error) {
    if (error instanceof PilebridgeError) return null;
    throw error;
  }
  return piles.length === 0 ? null : `"pilebridge ${failoverLine(piles, newPrimary)}"`;
}

export function failoverLine(piles: string[], newPrimary: string | undefined): string {
  return [
    'failover',
    ...piles.map((name) => `--pile ${name}`),
    ...(newPrimary ? [`--new-primary ${newPrimary}`] : []),
  ].join(' ');
}

function decide(situation: Situation, operation: Operation | Step, wayOut: () => string | null): Plan {
  for (const name of pilesNamedBy(operation)) requireKnownPile(situation.piles, name);
  const wanted = wantedBy(situation, operation);
  const forced = wanted.forced === true;
  const piles = situation.piles.map(({ name, state }) => ({
    name,
    state: wanted.set.findLast((pile) => pile.name === name)?.state ?? state,
  }));
  if (!forced) checkLegal(situation.piles, piles);

  const intent = intentAfter(situation, wanted, piles);
  const changed =
    operation.kind === 'maintain' ||
    forced ||
    intent?.takedown !== situation.intent?.takedown ||
    piles.some(({ name, state }) => state !== stateOf(situation.piles, name));
  const result: Plan = { changed, piles, intent, goal: wanted.goal, forced, needsWitness: false, warnings: [] };
  if (!changed) return result;

  if (!forced) dropStragglers(situation, piles, result.warnings);
  result.intent = intentAfter(situation, wanted, piles);
  checkReach(situation, operation, result, wayOut);
  checkComplete(situation, result);
  checkWitness(situation, operation, result);
  return result;
}
