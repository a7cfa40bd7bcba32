import type { ChangeResult } from '../operator/changes/change.js';
import type { PileStatus, Status } from '../operator/health/status.js';
import type { Operation } from '../piles/situation.js';
import { isInSync, isLeading, type PileState } from '../piles/states.js';
import { listed } from '../runtime/text.js';

export const ACTIONS = { s: 'switchover', f: 'failover', t: 'takedown', r: 'rejoin' } as const;
export type Action = (typeof ACTIONS)[keyof typeof ACTIONS];

export interface Choice {
  label: string;
  operation: Operation;
}

export type Dialog =
  | { step: 'choose'; question: string; choices: Choice[]; cursor: number }
  | { step: 'plan'; operation: Operation }
  | { step: 'confirm'; operation: Operation; plan: ChangeResult }
  | { step: 'report'; title: string; lines: string[] };

const QUESTIONS: Record<Action, string> = {
  switchover: 'Switch over to which pile?',
  failover: 'Disconnect which pile?',
  takedown: 'Take which pile down?',
  rejoin: 'Rejoin which pile?',
};

const labelOf = ({ name, state, failed }: PileStatus): string => `${name}  ${state}${failed ? ', FAILED' : ''}`;

function operationOn(action: Action, pile: string): Operation {
  if (action === 'switchover') return { kind: action, newPrimary: pile };
  return action === 'failover' ? { kind: action, piles: [pile] } : { kind: action, pile };
}

/** Every pile is offered, since the planner explains a refusal better than a missing line. The cursor is on the likely one. */
export function askForPile(action: Action, { piles }: Status): Dialog {
  const choices = piles.map((pile) => ({ label: labelOf(pile), operation: operationOn(action, pile.name) }));
  const failed = action === 'failover' ? piles.filter((pile) => pile.failed).map(({ name }) => name) : [];
  if (failed.length > 1)
    choices.push({ label: `${listed(failed)}, all that failed`, operation: { kind: 'failover', piles: failed } });
  const fits = (state: PileState): boolean => (action === 'rejoin' ? !isInSync(state) : state === 'SYNCHRONIZED');
  const likely = piles.findIndex(({ name, state }) => (failed.length > 0 ? name === failed[0] : fits(state)));
  return {
    step: 'choose',
    question: QUESTIONS[action],
    choices,
    cursor: failed.length > 1 ? piles.length : Math.max(0, likely),
  };
}

/** Asks for the new primary where several piles could be it, and otherwise goes on to the plan. */
export function afterChoice(operation: Operation, { piles }: Status): Dialog {
  if ((operation.kind !== 'failover' && operation.kind !== 'takedown') || operation.newPrimary !== undefined)
    return { step: 'plan', operation };
  const leaving = operation.kind === 'failover' ? operation.piles : [operation.pile];
  const heirs = piles.filter(({ name, state }) => isInSync(state) && !leaving.includes(name));
  if (heirs.length < 2 || heirs.some(({ state }) => isLeading(state))) return { step: 'plan', operation };
  const choices = heirs.map((pile) => ({ label: labelOf(pile), operation: { ...operation, newPrimary: pile.name } }));
  return { step: 'choose', question: 'Which pile becomes PRIMARY?', choices, cursor: 0 };
}

/** The command that does the same. */
export function commandOf(operation: Operation): string {
  const piles = 'piles' in operation ? operation.piles : 'pile' in operation ? [operation.pile] : [];
  const primary =
    'newPrimary' in operation && operation.newPrimary !== undefined ? [`--new-primary ${operation.newPrimary}`] : [];
  return ['pilebridge', operation.kind, ...piles.map((pile) => `--pile ${pile}`), ...primary].join(' ');
}
