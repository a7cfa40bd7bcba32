import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { describeContents } from '../../operator/health/words.js';

export default class BucketList extends BaseCommand {
  static override summary = 'List the buckets, with their sizes and any damage';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(BucketList);
    const buckets = await (await this.openBuckets(flags.config)).list();
    const lines = buckets.map(
      (bucket) => `${bucket.name}  ${describeContents(bucket)}${bucket.damage ? `  DAMAGED: ${bucket.damage}` : ''}`,
    );
    this.print(flags.json, { buckets }, lines);
  }
}
