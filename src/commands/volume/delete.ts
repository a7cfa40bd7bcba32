import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, volumeArgs } from '../../cli/base-command.js';
import { changeFlags } from '../../cli/change-command.js';

export default class VolumeDelete extends BaseCommand {
  static override summary = 'Delete a volume and all its data. On a terminal it asks first';
  static override args = volumeArgs;
  static override examples = ['<%= config.bin %> <%= command.id %> disk1'];
  static override flags = {
    ...clusterFlags,
    yes: changeFlags.yes,
    force: Flags.boolean({ description: 'Also if a client holds it, or it has snapshots' }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(VolumeDelete);
    const volumes = await this.openVolumes(flags.config);
    if (!flags.yes && process.stdin.isTTY) {
      this.note(
        `Plan: erase volume ${args.name}${flags.force ? ', with all its snapshots,' : ''} in every pile. Clients that use it get errors.`,
      );
      await this.confirm();
    }
    const result = await volumes.remove(args.name, { force: flags.force });
    this.print(flags.json, result, [
      result.changed ? `Deleted volume ${args.name}.` : `There is no volume ${args.name}.`,
    ]);
  }
}
