import { Args } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { FailureWithResult } from '../cli/main.js';
import { transferLines } from '../cli/render.js';
import { getFiles } from '../operator/data/transfer.js';
import { PilebridgeError } from '../runtime/errors.js';
import { counted } from '../runtime/text.js';

export default class Get extends BaseCommand {
  static override summary = 'Fetch an object, or all objects under a prefix';
  static override examples = ['<%= config.bin %> <%= command.id %> backup/photos ./restored'];
  static override args = {
    location: Args.string({ description: 'BUCKET[/KEY]', required: true, ignoreStdin: true }),
    path: Args.string({ description: 'The file or folder to write', required: true, ignoreStdin: true }),
  };
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(Get);
    const result = await getFiles(await this.openObjects(flags.config), args.location, args.path);
    const whole = result.skipped.length === 0;
    if (whole || !flags.json) this.print(flags.json, result, transferLines('Fetched', result));
    if (!whole)
      throw new FailureWithResult(
        new PilebridgeError(
          'FAULT',
          `${counted(result.skipped.length, 'object')} could not be written.`,
          'Fetch each by its key, to a path of your own.',
        ),
        result,
      );
  }
}
