import { required } from '../runtime/errors.js';

export const PILE_STATES = [
  'PRIMARY',
  'SYNCHRONIZED',
  'PROMOTED',
  'DEMOTED',
  'NOT_SYNCHRONIZED',
  'SUSPENDED',
  'DISCONNECTED',
] as const;
export type PileState = (typeof PILE_STATES)[number];

/** The stages of a sync, in order. */
export const SUBMODES = ['WRITE_KEEP', 'WRITE_KEEP_BARRIER_DONOTKEEP', 'WRITE_KEEP_BARRIER_DONOTKEEP_DATA'] as const;
export type Submode = (typeof SUBMODES)[number];

export interface Pile {
  name: string;
  state: PileState;
}

const TRANSITIONS: Record<PileState, readonly PileState[]> = {
  PRIMARY: ['SYNCHRONIZED', 'DEMOTED', 'SUSPENDED', 'DISCONNECTED'],
  SYNCHRONIZED: ['PRIMARY', 'PROMOTED', 'DEMOTED', 'SUSPENDED', 'DISCONNECTED'],
  PROMOTED: ['PRIMARY', 'SYNCHRONIZED', 'DEMOTED', 'SUSPENDED', 'DISCONNECTED'],
  DEMOTED: ['PRIMARY', 'SYNCHRONIZED', 'PROMOTED', 'SUSPENDED', 'DISCONNECTED'],
  NOT_SYNCHRONIZED: ['SYNCHRONIZED', 'SUSPENDED', 'DISCONNECTED'],
  SUSPENDED: ['DISCONNECTED', 'NOT_SYNCHRONIZED'],
  DISCONNECTED: ['NOT_SYNCHRONIZED'],
};

export function nextStates(from: PileState): readonly PileState[] {
  return TRANSITIONS[from];
}

export function isInSync(state: PileState): boolean {
  return isLeading(state) || state === 'SYNCHRONIZED' || state === 'DEMOTED';
}

/** The leading pile starts tablets, and its etcd quorum decides commits. */
export function isLeading(state: PileState): boolean {
  return state === 'PRIMARY' || state === 'PROMOTED';
}

export function isConnected(state: PileState): boolean {
  return state !== 'DISCONNECTED';
}

/** Takes any letter case, and hyphens for underscores. */
export function parseState(text: string): PileState | null {
  const wanted = text.trim().toUpperCase().replaceAll('-', '_');
  return PILE_STATES.find((state) => state === wanted) ?? null;
}

export function stateOf(piles: readonly Pile[], name: string): PileState {
  return piles.find((pile) => pile.name === name)?.state ?? 'DISCONNECTED';
}

export function pilesWhere(piles: readonly Pile[], test: (state: PileState) => boolean): string[] {
  return piles.filter((pile) => test(pile.state)).map((pile) => pile.name);
}

export function pileIn(piles: readonly Pile[], state: PileState): string | undefined {
  return piles.find((pile) => pile.state === state)?.name;
}

export function leaderOf(piles: readonly Pile[]): string {
  return required(pilesWhere(piles, isLeading)[0], 'PRIMARY or PROMOTED pile');
}

/** Exactly one PRIMARY, or exactly one DEMOTED with one PROMOTED. */
export function hasOneLeader(piles: readonly Pile[]): boolean {
  const counts = (['PRIMARY', 'DEMOTED', 'PROMOTED'] as const)
    .map((wanted) => pilesWhere(piles, (state) => state === wanted).length)
    .join();
  return counts === '1,0,0' || counts === '0,1,1';
}

export function describeStates(piles: readonly Pile[]): string {
  return piles.map(({ name, state }) => `${name}: ${state}`).join(', ');
}
