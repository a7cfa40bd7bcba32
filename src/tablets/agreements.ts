/** Each is ended by the controller if its maker has died, so only those under way count. */
export const MAX_AGREEMENTS = 1000;

/**
 * A change that several tablets keep or undo together. Each tablet logs it as pending, and the catalog decides. The
 * record is made before any tablet hears of the change, and that of a commit goes only after all have been told. So a
 * pending change without a record is aborted.
 */
export interface Agreement {
  id: string;
  tablets: number[];
  committed: boolean;
}

export type AgreementCommand =
  | ['propose', id: string, tablets: number[]]
  /** The first decision stands. */
  | ['decide', id: string, commit: boolean]
  | ['told', id: string];

export function applyToAgreements(agreements: Map<string, Agreement>, command: AgreementCommand): void {
  const known = agreements.get(command[1]);
  switch (command[0]) {
    case 'propose': {
      const [, id, tablets] = command;
      if (!known && agreements.size < MAX_AGREEMENTS) agreements.set(id, { id, tablets, committed: false });
      break;
    }
    case 'decide': {
      const [, id, commit] = command;
      if (known && commit) agreements.set(id, { ...known, committed: true });
      else if (!known?.committed) agreements.delete(id);
      break;
    }
    case 'told': {
      const [, id] = command;
      agreements.delete(id);
    }
  }
}
