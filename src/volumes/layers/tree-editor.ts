import { Budget } from '../../runtime/budget.js';
import { Notifier } from '../../runtime/notifier.js';
import type { CallContext } from '../../tablets/tablet.js';
import type { Mirror } from '../tablet/mirror.js';
import type { Tree } from './tree.js';

/** Logs a volume's trees one at a time, each made from the one before. */
export class TreeEditor {
  readonly changes = new Notifier();
  readonly #turns = new Budget(1);

  constructor(private readonly mirror: Mirror) {}

  /** `edit` gives null for no change. Either way the tablet is confirmed, so what it saw was the newest tree. */
  edit(edit: (tree: Tree) => Tree | null, call?: CallContext, kind: 'layers' | 'rollback' = 'layers'): Promise<void> {
    const { epochs, log, machine } = this.mirror;
    return this.#turns.spend(1, async () => {
      const tree = edit(machine.tree);
      if (!tree) return log.confirm();
      await log.submit([kind, tree], call);
      epochs.forgetDropped(machine);
      this.changes.notify();
    });
  }
}
