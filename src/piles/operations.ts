import { PilebridgeError } from '../runtime/errors.js';
import { listed } from '../runtime/text.js';
import { type Intent, needsForce, type Operation, type Situation, type Step } from './situation.js';
import { isInSync, leaderOf, type Pile, pileIn, type PileState, pilesWhere, stateOf } from './states.js';

/** What an operation asks for, before it is checked against the situation. Later entries of `set` win. */
export interface WantedStates {
  set: Pile[];
  goal: Pile[];
  intent?: Intent | null;
  forced?: boolean;
}

const to = (name: string, state: PileState): Pile => ({ name, state });

export function refuse(message: string, hint: string): PilebridgeError {
  return new PilebridgeError('REFUSED', message, hint);
}

/** In sync in the committed config and in every proposal in doubt. */
export function isSurelyInSync({ piles, doubts }: Situation, name: string): boolean {
  return [piles, ...doubts].every((states) => isInSync(stateOf(states, name)));
}

function requireInSync(situation: Situation, name: string): void {
  if (isSurelyInSync(situation, name)) return;
  const state = stateOf(situation.piles, name);
  const why = isInSync(state) ? 'may have been taken out of sync by a change whose outcome is unknown' : `is ${state}`;
  throw refuse(
    `Pile ${name} ${why}, so it may lack data and cannot become PRIMARY.`,
    `While the pile that served last runs, "pilebridge rejoin --pile ${name}" brings it up to date. ` +
      `If that pile is lost for good, "pilebridge recover --pile ${name}" reports what forcing would lose.`,
  );
}

/** Every in-sync pile becomes SYNCHRONIZED, except the new primary. */
function primaryAt(piles: readonly Pile[], primary: string): Pile[] {
  return [...pilesWhere(piles, isInSync).map((name) => to(name, 'SYNCHRONIZED')), to(primary, 'PRIMARY')];
}

function onlySuccessor(situation: Situation, leaving: string[]): string {
  const others = situation.piles.map(({ name }) => name).filter((name) => !leaving.includes(name));
  const [first, ...more] = others.filter((name) => isSurelyInSync(situation, name));
  if (first === undefined) {
    if (others.length === 1) others.forEach((name) => requireInSync(situation, name));
    throw refuse(
      `No pile would be left in sync without ${listed(leaving)}.`,
      situation.piles.length === 1
        ? 'The cluster has only this pile. If it has failed, bring its nodes and its etcd back.'
        : 'Bring one of them back, or rejoin another pile first. "pilebridge status" shows their states.',
    );
  }
  if (more.length === 0) return first;
  throw new PilebridgeError(
    'USAGE',
    `Piles ${listed([first, ...more])} could each become PRIMARY.`,
    `Choose one, such as with --new-primary ${first}.`,
  );
}

function requireStaying(newPrimary: string | undefined, leaving: string[]): void {
  if (newPrimary === undefined || !leaving.includes(newPrimary)) return;
  const message = `Pile ${newPrimary} cannot both be disconnected and become PRIMARY.`;
  throw new PilebridgeError('USAGE', message, 'Name another pile in --new-primary.');
}

function switchover(situation: Situation, newPrimary: string): WantedStates {
  const { piles, intent } = situation;
  const leader = leaderOf(piles);
  const goal = [to(newPrimary, 'PRIMARY')];
  if (leader === newPrimary) return { set: [], goal };
  if (stateOf(piles, leader) === 'PROMOTED') {
    throw refuse(
      `A switchover to pile ${leader} is under way.`,
      `Wait for it, or run "pilebridge switchover --new-primary ${leader} --cancel".`,
    );
  }
  if (intent?.takedown === newPrimary) {
    throw refuse(`Pile ${newPrimary} is being taken down.`, 'Wait for the takedown to end, then rejoin the pile.');
  }
  requireInSync(situation, newPrimary);
  return { set: [to(leader, 'DEMOTED'), to(newPrimary, 'PROMOTED')], goal };
}

function cancelSwitchover({ piles }: Situation, newPrimary: string | undefined): WantedStates {
  const leader = leaderOf(piles);
  const demoted = pileIn(piles, 'DEMOTED');
  if (demoted === undefined) {
    if (newPrimary !== leader) return { set: [], goal: [] };
    throw refuse(`Pile ${leader} is PRIMARY already, so there is nothing to cancel.`, 'Switch over to the old pile.');
  }
  if (newPrimary !== undefined && newPrimary !== leader) {
    throw refuse(`The switchover under way is to pile ${leader}.`, `Cancel it with --new-primary ${leader}.`);
  }
  return { set: primaryAt(piles, demoted), goal: [to(demoted, 'PRIMARY')], intent: null };
}

function recover(situation: Situation, pile: string): WantedStates {
  const set = situation.piles.map(({ name }) => to(name, name === pile ? 'PRIMARY' : 'DISCONNECTED'));
  const holds = set.every(({ name, state }) => stateOf(situation.piles, name) === state);
  return { set, goal: set, intent: null, forced: !holds || needsForce(situation.problems.get(pile)) };
}

function failover(situation: Situation, operation: Operation & { kind: 'failover' }): WantedStates {
  const { piles } = situation;
  const { piles: leaving, force } = operation;
  requireStaying(operation.newPrimary, leaving);
  const disconnect = leaving.map((name) => to(name, 'DISCONNECTED'));
  const serving = pilesWhere(piles, (state) => isInSync(state) && state !== 'SYNCHRONIZED');
  const staying = serving.filter((name) => !leaving.includes(name));
  if (operation.newPrimary === undefined && staying.length === serving.length) {
    serving.forEach((name) => requireInSync(situation, name));
    return { set: disconnect, goal: disconnect };
  }
  const others = piles.filter(({ name }) => !leaving.includes(name));
  const lastPile = others.length === 1 ? others[0]?.name : undefined;
  const primary = operation.newPrimary ?? staying[0] ?? lastPile ?? onlySuccessor(situation, leaving);
  const lacking =
    needsForce(situation.problems.get(primary)) || (situation.incomplete.has(primary) && primary !== leaderOf(piles));
  if (force && (lacking || !isSurelyInSync(situation, primary))) return recover(situation, primary);
  requireInSync(situation, primary);
  return { set: [...primaryAt(piles, primary), ...disconnect], goal: [to(primary, 'PRIMARY'), ...disconnect] };
}

function takedown(situation: Situation, pile: string, newPrimary: string | undefined): WantedStates {
  const { piles, intent } = situation;
  const state = stateOf(piles, pile);
  const leader = leaderOf(piles);
  const goal = [to(pile, 'DISCONNECTED')];
  requireStaying(newPrimary, [pile]);
  if (intent && intent.takedown !== pile) {
    throw refuse(`Pile ${intent.takedown} is being taken down.`, 'Wait for that takedown to end.');
  }
  if (state === 'PROMOTED') {
    throw refuse(`A switchover to pile ${pile} is under way.`, 'Wait for it to end, or cancel it.');
  }
  if (state === 'PRIMARY') {
    const move = switchover(situation, newPrimary ?? onlySuccessor(situation, [pile]));
    return { set: move.set, goal: [...move.goal, ...goal], intent: { takedown: pile } };
  }
  if (newPrimary !== undefined && newPrimary !== leader) {
    throw refuse(
      `Pile ${pile} is not the primary, so taking it down would not make ${newPrimary} PRIMARY.`,
      `Leave out --new-primary, or first run "pilebridge switchover --new-primary ${newPrimary}".`,
    );
  }
  if (state === 'DEMOTED') return { set: [], goal, intent: { takedown: pile } };
  return { set: state === 'DISCONNECTED' ? [] : [to(pile, 'SUSPENDED')], goal };
}

function rejoin({ piles, intent }: Situation, pile: string): WantedStates {
  if (intent?.takedown === pile) throw refuse(`Pile ${pile} is being taken down.`, 'Wait for the takedown to end.');
  if (isInSync(stateOf(piles, pile))) return { set: [], goal: [] };
  return { set: [to(pile, 'NOT_SYNCHRONIZED')], goal: [to(pile, 'SYNCHRONIZED')] };
}

function update({ piles }: Situation, set: Pile[]): WantedStates {
  for (const [index, { name, state }] of set.entries()) {
    if (set.findIndex((other) => other.name === name) !== index) {
      throw new PilebridgeError('USAGE', `Pile ${name} is set twice.`, 'Give each pile one state.');
    }
    if (state === 'SYNCHRONIZED' && stateOf(piles, name) === 'NOT_SYNCHRONIZED') {
      throw refuse(
        `Only the syncer makes pile ${name} SYNCHRONIZED, when it has all the data.`,
        `Follow it with "pilebridge rejoin --pile ${name}".`,
      );
    }
  }
  return { set, goal: [] };
}

export function wantedBy(situation: Situation, operation: Operation | Step): WantedStates {
  const { piles } = situation;
  switch (operation.kind) {
    case 'switchover':
      return switchover(situation, operation.newPrimary);
    case 'cancel-switchover':
      return cancelSwitchover(situation, operation.newPrimary);
    case 'failover':
      return failover(situation, operation);
    case 'takedown':
      return takedown(situation, operation.pile, operation.newPrimary);
    case 'rejoin':
      return rejoin(situation, operation.pile);
    case 'recover':
      return recover(situation, operation.pile);
    case 'update':
      return update(situation, operation.set);
    case 'finish-switchover':
      return { set: primaryAt(piles, leaderOf(piles)), goal: [] };
    case 'finish-sync':
      if (situation.doubts.length > 0) throw refuse('A proposal is in doubt.', 'The sync ends when it is settled.');
      return { set: [to(operation.pile, 'SYNCHRONIZED')], goal: [] };
    case 'maintain':
      return { set: [], goal: [] };
  }
}
