import type { Interfaces } from '@oclif/core';
import type { Salvage, SalvageOptions } from '../operator/nodes/admin-client.js';
import { describeTablet } from '../tablets/tablet.js';
import { BaseCommand, clusterFlags } from './base-command.js';
import { changeFlags } from './change-command.js';

export const planFlags = { ...clusterFlags, yes: changeFlags.yes, 'dry-run': changeFlags['dry-run'] };

type Act = (name: string | undefined, options: SalvageOptions) => Promise<Salvage>;

/** A command that reports what a salvage may lose, asks, and salvages. */
export abstract class SalvageCommand extends BaseCommand {
  protected async salvage(
    flags: Interfaces.InferredFlags<typeof planFlags>,
    name: string | undefined,
    act: Act,
  ): Promise<void> {
    const dryRun = flags['dry-run'];
    if (!flags.yes && !dryRun) this.requireTerminal();
    const step = async (): Promise<Salvage> => {
      const plan = await act(name, { dryRun: true });
      if (!plan.changed || dryRun) return plan;
      this.note(`Plan: restart ${describeTablet(plan)} from what can be read`);
      for (const loss of plan.lost) this.note(`Warning: ${loss}`);
      if (!flags.yes) await this.confirm();
      const done = await this.explainInterrupt(
        act(plan.kind === 'catalog' ? undefined : name, { plan: plan.plan }),
        () => [
          'The salvage goes on without this command.',
          '"pilebridge status" names the tablet as stopped until it is done.',
        ],
      );
      // If its host died after the salvage, the next finds nothing to do, and knows nothing of the losses.
      return done.changed ? done : plan;
    };
    let result = await step();
    if (name !== undefined && result.kind === 'catalog' && !dryRun) {
      // The catalog had to come first.
      const lost = result.lost.map((loss) => `in the catalog, ${loss}`);
      const own = await step();
      result = { ...own, changed: true, lost: [...lost, ...own.lost] };
    }
    const subject = describeTablet(result);
    this.print(flags.json, result, [
      ...result.lost.map((loss) => `Loss: ${loss}`),
      !result.changed
        ? `Nothing had to change: ${subject} runs.`
        : dryRun
          ? `Dry run: nothing changed. A salvage would restart ${subject} from what can be read.`
          : `Salvaged ${subject}.`,
    ]);
  }
}
