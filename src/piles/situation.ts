import type { Pile } from './states.js';

/** What an operation of several commits still has to do. The controller finishes it. */
export interface Intent {
  takedown: string;
}

/** Why a pile cannot do its part. */
export interface Problem {
  kind: 'down' | 'outdated' | 'empty-store' | 'distrusted-store' | 'diverged-store' | 'foreign-store';
  detail: string;
  /** The store is part of a fork, which no quorum of its neighbours can outvote. */
  forked?: boolean;
}

/** Whether a sync or a repair may fill the store anew. It then holds nothing that the other copies lack. */
export function isRefillable(problem: Problem | null | undefined): boolean {
  return problem?.kind === 'empty-store' || problem?.kind === 'distrusted-store';
}

/** Whether only a force recovery can make the pile serve with what it has. */
export function needsForce(problem: Problem | undefined): boolean {
  return problem !== undefined && problem.kind !== 'down' && problem.kind !== 'outdated';
}

/** Everything that a plan may depend on. */
export interface Situation {
  piles: readonly Pile[];
  intent: Intent | null;
  /** The pile states of each proposal that may have been committed where nobody can look. */
  doubts: readonly (readonly Pile[])[];
  /** What is wrong with each pile's etcd quorum that cannot be used, as in "does not answer". */
  silentQuorums: ReadonlyMap<string, string>;
  /** The piles whose nodes cannot hold their copy. */
  problems: ReadonlyMap<string, Problem>;
  /** The piles that serve, but may lack data until a store has been refilled, and why. */
  incomplete: ReadonlyMap<string, string>;
  witness: 'none' | 'reachable' | 'unreachable' | 'rolled-back';
  /** What is wrong with an unreachable witness, likewise. */
  witnessFault: string;
}

export type Operation =
  | { kind: 'switchover'; newPrimary: string }
  | { kind: 'cancel-switchover'; newPrimary?: string | undefined }
  | {
      kind: 'failover';
      piles: string[];
      newPrimary?: string | undefined;
      force?: boolean | undefined;
      withoutWitness?: boolean | undefined;
    }
  | { kind: 'takedown'; pile: string; newPrimary?: string | undefined }
  | { kind: 'rejoin'; pile: string }
  | { kind: 'recover'; pile: string }
  | { kind: 'update'; set: Pile[] };

/** The operations that only the controller makes. */
export type Step =
  | { kind: 'finish-switchover' }
  | { kind: 'finish-sync'; pile: string }
  /** A commit that changes something other than pile states. */
  | { kind: 'maintain' };

export interface Plan {
  /** False if nothing needs to be committed. The goal may still be under way. */
  changed: boolean;
  /** The states after the next commit. */
  piles: Pile[];
  intent: Intent | null;
  /** The states, of the piles that the operation is about, in which it is complete. */
  goal: Pile[];
  /** Starts a new data epoch. */
  forced: boolean;
  needsWitness: boolean;
  warnings: string[];
}

/** The piles that an operation gives up on, so that nobody needs to wait long for their answers. */
export function abandonedBy(operation: Operation | Step, all: readonly string[]): string[] {
  if (operation.kind === 'failover') return operation.piles;
  if (operation.kind === 'recover') return all.filter((name) => name !== operation.pile);
  if (operation.kind !== 'update') return [];
  return operation.set.filter(({ state }) => state === 'DISCONNECTED').map(({ name }) => name);
}
