import { useApp, useInput } from 'ink';
import { useRef, useState } from 'react';
import type { ChangeOptions, ChangeResult } from '../operator/changes/change.js';
import type { Status } from '../operator/health/status.js';
import type { Operation } from '../piles/situation.js';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { ACTIONS, afterChoice, askForPile, commandOf, type Dialog } from './dialog.js';

export type Change = (operation: Operation, options: ChangeOptions) => Promise<ChangeResult>;

function failure(operation: Operation, error: unknown): Dialog {
  const hint = error instanceof PilebridgeError ? [error.hint] : [];
  return { step: 'report', title: commandOf(operation), lines: [`Error: ${messageOf(error)}`, ...hint] };
}

/** The keys: choose, see the plan, confirm. `notice` tells of the last operation that was started. */
export function useActions(
  status: Status | null,
  change: Change | null,
  hasKeys: boolean,
): { dialog: Dialog | null; notice: string } {
  const { exit } = useApp();
  const [dialog, setDialog] = useState<Dialog | null>(null);
  const [notice, setNotice] = useState('');
  // Keys and answers may come faster than renders.
  const current = useRef<Dialog | null>(null);
  const show = (next: Dialog | null): void => setDialog((current.current = next));

  const plan = async (asked: Dialog & { step: 'plan' }, act: Change): Promise<void> => {
    const { operation } = asked;
    const next = await act(operation, { dryRun: true }).then(
      (result): Dialog =>
        result.changed
          ? { step: 'confirm', operation, plan: result }
          : { step: 'report', title: commandOf(operation), lines: ['Nothing has to change.'] },
      (error: unknown) => failure(operation, error),
    );
    if (current.current === asked) show(next);
  };

  const carryOut = async (
    { operation, plan: { generation } }: Dialog & { step: 'confirm' },
    act: Change,
  ): Promise<void> => {
    const command = commandOf(operation);
    show(null);
    setNotice(`Running: ${command}`);
    try {
      // What was agreed to holds only for the generation that it was planned on.
      await act(operation, { expectGeneration: generation });
      setNotice(`Done: ${command}`);
    } catch (error) {
      setNotice(`FAILED: ${command}: ${messageOf(error)}`);
      if (!current.current) show(failure(operation, error));
    }
  };

  useInput(
    (input, key) => {
      const open = current.current;
      if (!open && input === 'q') exit();
      if (!status || !change) return;
      if (!open) {
        const action = Object.entries(ACTIONS).find(([letter]) => letter === input)?.[1];
        if (action) show(askForPile(action, status));
      } else if (key.escape || input === 'q' || input === 'n' || (key.return && open.step !== 'choose')) show(null);
      else if (open.step === 'confirm' && input === 'y') void carryOut(open, change);
      else if (open.step === 'choose') {
        const move = Number(key.downArrow) - Number(key.upArrow);
        if (move !== 0) show({ ...open, cursor: (open.cursor + move + open.choices.length) % open.choices.length });
        const choice = open.choices[key.return ? open.cursor : /^\d$/.test(input) ? Number(input) - 1 : -1];
        if (!choice) return;
        const next = afterChoice(choice.operation, status);
        show(next);
        if (next.step === 'plan') void plan(next, change);
      }
    },
    { isActive: hasKeys },
  );
  return { dialog, notice };
}
