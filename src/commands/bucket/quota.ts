import { Args, Flags } from '@oclif/core';
import { BaseCommand } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';
import { describeContents } from '../../operator/health/words.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { parseSizeBytes } from '../../runtime/units.js';

export default class BucketQuota extends BaseCommand {
  static override summary = 'Limit what a bucket may hold';
  static override description =
    'Old versions and the parts of uploads count too. It replaces any earlier quota, deletes nothing, and asks nothing.';
  static override args = { name: Args.string({ description: 'The bucket', required: true, ignoreStdin: true }) };
  static override examples = [
    '<%= config.bin %> <%= command.id %> photos --size 500GiB --objects 1000000',
    '<%= config.bin %> <%= command.id %> photos --off',
  ];
  static override flags = {
    ...planFlags,
    size: Flags.string({ description: 'The most bytes, such as 500GiB' }),
    objects: Flags.integer({ description: 'The most objects', min: 0 }),
    off: Flags.boolean({ description: 'Remove the quota', exclusive: ['size', 'objects'] }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(BucketQuota);
    const { size, objects = null, off, 'dry-run': dryRun } = flags;
    const bytes = size === undefined ? null : parseSizeBytes(size);
    if (size !== undefined && bytes === null)
      throw new PilebridgeError('USAGE', `"${size}" is not a size.`, 'Give one such as 500GiB.');
    if (!off && bytes === null && objects === null)
      throw new PilebridgeError('USAGE', 'No quota was given.', 'Add --size 500GiB, --objects 1000000, or --off.');
    const buckets = await this.openBuckets(flags.config);
    const result = await buckets.setQuota(args.name, off ? null : { bytes, objects }, { dryRun });
    this.print(flags.json, result, [
      `${result.name}  ${describeContents(result)}`,
      ...(dryRun ? ['Dry run: nothing changed.'] : []),
    ]);
  }
}
