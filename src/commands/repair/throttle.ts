import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags } from '../../cli/change-command.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { parseSizeBytes } from '../../runtime/units.js';

export default class RepairThrottle extends ChangeCommand {
  static override summary = "Limit what each pile's copy machine copies in a second";
  static override examples = [
    '<%= config.bin %> <%= command.id %> --rate 50MiB',
    '<%= config.bin %> <%= command.id %> --rate off',
  ];
  static override flags = {
    ...changeFlags,
    rate: Flags.string({ description: 'A size, or "off" or 0 for no limit', required: true }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(RepairThrottle);
    const rate = /^(off|none|unlimited)$/i.test(flags.rate) ? 0 : parseSizeBytes(flags.rate.replace(/\/s$/, ''));
    if (rate === null)
      throw new PilebridgeError('USAGE', `"${flags.rate}" is not a size.`, 'Write it as in 50MiB, or "off".');
    await this.adjust(flags, (cluster, options) => cluster.controlRepair({ bytesPerSecond: rate || null }, options));
  }
}
