import { latest, type Mark } from '../mark.js';

/** One more bar lifts the oldest. */
const MAX_BARRED = 1000;

export interface Hold {
  holder: string;
  /** The run of `volume attach` that holds the volume. Null for any other client. */
  instance: string | null;
  /** The holder's writes up to this mark are durable, or it has been told of their loss, or has sent them again. */
  known: Mark;
}

/** Who may write to a volume. It is replaced, never changed in place. */
export interface Holds {
  /**
   * Changes whenever the volume is taken or becomes free, and only a connection that was opened under it may write. It
   * is a random id, so that no salvage or force recovery can make an old one valid again. Empty until the first hold, or in a clone until that is whole.
   */
  session: string;
  hold: Hold | null;
  barred: string[];
}

export interface Claim {
  holder: string;
  attach?: {
    instance: string;
    /** The session that the claimant saw last. A claim that was delayed past any other change is refused. */
    after: string;
  };
  /** Breaks another's hold, and lifts the claimant's bar. */
  force: boolean;
}

export type HoldCommand =
  | ['take', session: string, claim: Claim, mark: Mark]
  /** The session `from` has disconnected cleanly. */
  | ['release', session: string, from: string]
  | ['break', session: string, holder: string]
  | ['allow', holder: string]
  | ['told', from: string, known: Mark]
  /** Ends all sessions, and keeps the holder. */
  | ['fence', session: string]
  /** A clone is whole, so the session in which it was filled ends, unless it has already. */
  | ['filled', session: string];

export const NEVER_HELD: Holds = { session: '', hold: null, barred: [] };

export type ClaimRefusal = 'overtaken' | 'barred' | 'held';

export function refusalOf({ session, hold, barred }: Holds, { holder, attach, force }: Claim): ClaimRefusal | null {
  if (attach && attach.after !== session) return 'overtaken';
  if (force) return null;
  if (barred.includes(holder)) return 'barred';
  return hold && hold.holder !== holder ? 'held' : null;
}

const barring = (barred: string[], holder: string): string[] => [...barred, holder].slice(-MAX_BARRED);
const allowing = (barred: string[], holder: string): string[] => barred.filter((other) => other !== holder);

export function applyToHolds(holds: Holds, command: HoldCommand): Holds {
  const { hold, barred } = holds;
  switch (command[0]) {
    case 'take': {
      const [, session, claim, mark] = command;
      if (refusalOf(holds, claim)) return holds;
      const { holder, attach } = claim;
      const follows = hold?.holder === holder;
      return {
        session,
        hold: { holder, instance: attach?.instance ?? null, known: follows ? hold.known : mark },
        barred: allowing(hold && !follows ? barring(barred, hold.holder) : barred, holder),
      };
    }
    case 'release': {
      const [, session, from] = command;
      return from === holds.session ? { session, hold: null, barred } : holds;
    }
    case 'break': {
      const [, session, holder] = command;
      return hold?.holder === holder ? { session, hold: null, barred: barring(barred, holder) } : holds;
    }
    case 'allow': {
      const [, holder] = command;
      return { ...holds, barred: allowing(barred, holder) };
    }
    case 'told': {
      const [, from, known] = command;
      return hold && from === holds.session ? { ...holds, hold: { ...hold, known: latest(hold.known, known) } } : holds;
    }
    case 'filled': {
      const [, session] = command;
      return holds.session === '' ? { ...holds, session } : holds;
    }
    case 'fence': {
      const [, session] = command;
      return { session, hold: hold && { ...hold, instance: null }, barred };
    }
  }
}
