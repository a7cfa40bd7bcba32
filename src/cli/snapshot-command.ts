import type { Interfaces } from '@oclif/core';
import type { Snapshots } from '../operator/data/snapshots.js';
import { parseSnapshot } from '../volumes/client/names.js';
import { BaseCommand } from './base-command.js';
import type { planFlags } from './salvage-command.js';

interface Words {
  plan: string[];
  done: string;
  needless: string;
}

/** A command that erases something, and so shows its plan and asks first. */
export abstract class ErasingSnapshotCommand extends BaseCommand {
  protected async erase(
    flags: Interfaces.InferredFlags<typeof planFlags>,
    snapshot: string,
    method: keyof Pick<Snapshots, 'remove' | 'rollback'>,
    wordsFor: (volume: string) => Words,
  ): Promise<void> {
    const { yes, 'dry-run': dryRun } = flags;
    const words = wordsFor(parseSnapshot(snapshot).volume);
    if (!yes && !dryRun) this.requireTerminal();
    const snapshots = await this.openSnapshots(flags.config);
    const plan = await snapshots[method](snapshot, { dryRun: true });
    if (plan.changed) for (const line of words.plan) this.note(line);
    if (plan.changed && !yes && !dryRun) await this.confirm();
    const result = dryRun || !plan.changed ? plan : await snapshots[method](snapshot);
    // An answer that was lost on its way makes the second call find nothing to do.
    const line = !plan.changed ? words.needless : dryRun ? 'Dry run: nothing changed.' : words.done;
    this.print(flags.json, { ...result, changed: plan.changed }, [line]);
  }
}
