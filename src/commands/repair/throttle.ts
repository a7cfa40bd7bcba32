import { Flags } from '@oclif/core';
import { readSizeBytes } from '../../cli/base-command.js';
import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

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
    const rate = /^(off|none|unlimited)$/i.test(flags.rate) ? 0 : readSizeBytes(flags.rate.replace(/\/s$/, ''));
    await this.adjust(flags, (cluster, options) => cluster.controlRepair({ bytesPerSecond: rate || null }, options));
  }
}
