import { Args } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { parseLocation } from '../operator/data/objects.js';

export default class Ls extends BaseCommand {
  static override summary = 'List the buckets, or the objects under a prefix';
  static override examples = ['<%= config.bin %> <%= command.id %> backup/photos/'];
  static override args = { location: Args.string({ description: 'BUCKET[/PREFIX]', ignoreStdin: true }) };
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(Ls);
    const store = await this.openObjects(flags.config);
    if (args.location === undefined) {
      const buckets = await store.buckets();
      this.print(flags.json, { buckets }, buckets);
      return;
    }
    const { bucket, key } = parseLocation(args.location);
    const objects = [];
    for await (const object of store.list(bucket, key)) {
      if (flags.json) objects.push(object);
      else this.print(false, object, [`${object.modified} ${String(object.sizeBytes).padStart(12)} ${object.key}`]);
    }
    this.print(flags.json, { objects }, []);
  }
}
