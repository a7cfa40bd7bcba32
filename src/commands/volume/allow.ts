import { Flags } from '@oclif/core';
import { BaseCommand, volumeArgs } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';

export default class VolumeAllow extends BaseCommand {
  static override summary = 'Let a holder whose hold was broken take the volume again';
  static override description =
    'First restart whatever used the volume there, since its caches are stale. The command asks only on a terminal.';
  static override args = volumeArgs;
  static override examples = ['<%= config.bin %> <%= command.id %> disk1 --holder host1'];
  static override flags = {
    ...planFlags,
    holder: Flags.string({ description: 'The barred holder', required: true, helpValue: 'ID' }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(VolumeAllow);
    const { holder, 'dry-run': dryRun } = flags;
    const volumes = await this.openVolumes(flags.config);
    let result = await volumes.allow(args.name, holder, { dryRun: true });
    if (result.changed) {
      this.note(`Plan: lift the bar of ${holder} from volume ${args.name}`);
      this.note('Warning: a client that has kept running there would write from stale caches.');
      if (!flags.yes && !dryRun && process.stdin.isTTY) await this.confirm();
      if (!dryRun) result = await volumes.allow(args.name, holder);
    }
    const ending = dryRun ? 'Dry run: nothing changed.' : `Holder ${holder} may take volume ${args.name} again.`;
    this.print(flags.json, result, [result.changed ? ending : `Holder ${holder} is not barred from ${args.name}.`]);
  }
}
