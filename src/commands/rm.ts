import { Args, Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { asFolder, parseLocation } from '../operator/data/objects.js';
import { PilebridgeError } from '../runtime/errors.js';
import { mapLimited } from '../runtime/tasks.js';
import { counted } from '../runtime/text.js';

export default class Rm extends BaseCommand {
  static override summary = 'Delete an object, or with --recursive all under a prefix';
  static override examples = ['<%= config.bin %> <%= command.id %> backup/photos/old.jpg'];
  static override args = { location: Args.string({ description: 'BUCKET[/KEY]', required: true, ignoreStdin: true }) };
  static override flags = {
    ...clusterFlags,
    recursive: Flags.boolean({ char: 'r', description: 'Delete every object under KEY/' }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(Rm);
    const { bucket, key } = parseLocation(args.location);
    if (key === '' && !flags.recursive)
      throw new PilebridgeError(
        'USAGE',
        'No key was named.',
        'Write BUCKET/KEY, or add --recursive to empty the bucket.',
      );
    const store = await this.openObjects(flags.config);
    const doomed = flags.recursive ? store.list(bucket, asFolder(key)) : [{ key }];
    const { length } = await mapLimited<{ key: string }, unknown>(doomed, 16, (object) =>
      store.remove(bucket, object.key),
    );
    this.print(flags.json, { deleted: length }, [`Deleted ${counted(length, 'key')}.`]);
  }
}
