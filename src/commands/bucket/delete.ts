import { Args, Flags } from '@oclif/core';
import { BaseCommand } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';
import { describeContents } from '../../operator/health/words.js';

export default class BucketDelete extends BaseCommand {
  static override summary = 'Delete a bucket';
  static override args = { name: Args.string({ description: 'The bucket', required: true, ignoreStdin: true }) };
  static override examples = ['<%= config.bin %> <%= command.id %> photos --force'];
  static override flags = {
    ...planFlags,
    force: Flags.boolean({
      description: 'Also if it is damaged or holds objects, which are erased. Never a locked version',
    }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(BucketDelete);
    const { force, yes, 'dry-run': dryRun } = flags;
    if (!yes && !dryRun) this.requireTerminal();
    const buckets = await this.openBuckets(flags.config);
    const plan = await buckets.remove(args.name, { force, dryRun: true });
    if (plan.changed) this.note(`Plan: erase bucket ${args.name}, with ${describeContents(plan)}, in every pile`);
    if (plan.changed && !yes && !dryRun) await this.confirm();
    const result = dryRun || (!plan.changed && !yes) ? plan : await buckets.remove(args.name, { force });
    const ending = dryRun ? 'Dry run: nothing changed.' : `Deleted bucket ${args.name}.`;
    this.print(flags.json, result, [result.changed ? ending : `There is no bucket ${args.name}.`]);
  }
}
