import { Args } from '@oclif/core';
import { planFlags, SalvageCommand } from '../../cli/salvage-command.js';

export default class BucketSalvage extends SalvageCommand {
  static override summary = 'Restart a stopped bucket from what can be read, after a report of what may be lost';
  static override args = {
    name: Args.string({
      description: 'The bucket. Without one, the catalog of buckets and volumes',
      ignoreStdin: true,
    }),
  };
  static override examples = ['<%= config.bin %> <%= command.id %> photos --dry-run'];
  static override flags = planFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(BucketSalvage);
    const buckets = await this.openBuckets(flags.config);
    await this.salvage(flags, args.name, (name, options) => buckets.salvage(name, options));
  }
}
