import { Args } from '@oclif/core';
import { planFlags, SalvageCommand } from '../../cli/salvage-command.js';

export default class VolumeSalvage extends SalvageCommand {
  static override summary = 'Restart a stopped volume from what can be read, after a report of what may be lost';
  static override args = { name: Args.string({ description: 'The volume', required: true, ignoreStdin: true }) };
  static override examples = ['<%= config.bin %> <%= command.id %> disk1 --dry-run'];
  static override flags = planFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(VolumeSalvage);
    const volumes = await this.openVolumes(flags.config);
    await this.salvage(flags, args.name, (name, options) => volumes.salvage(name, options));
  }
}
