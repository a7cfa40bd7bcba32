import { Args, Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { transferLines } from '../cli/render.js';
import { putFiles } from '../operator/data/transfer.js';

export default class Put extends BaseCommand {
  static override summary = 'Store a file or a folder, creating the bucket';
  static override examples = ['<%= config.bin %> <%= command.id %> ./photos backup/photos'];
  static override args = {
    source: Args.string({ description: 'A file or a folder', required: true, ignoreStdin: true }),
    location: Args.string({ description: 'BUCKET[/KEY]', required: true, ignoreStdin: true }),
  };
  static override flags = {
    ...clusterFlags,
    pool: Flags.string({ description: 'The pool of a new bucket. Default: the first' }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(Put);
    const result = await putFiles(await this.openObjects(flags.config), args.source, args.location, flags.pool);
    this.print(flags.json, result, transferLines('Stored', result));
  }
}
