import { BaseCommand, volumeArgs } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';

export default class VolumeDetach extends BaseCommand {
  static override summary = 'Break the hold on a volume, and bar its holder';
  static override description = 'For a holder that is lost. One that is stopped cleanly lets go by itself.';
  static override args = volumeArgs;
  static override examples = ['<%= config.bin %> <%= command.id %> disk1'];
  static override flags = planFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(VolumeDetach);
    const { yes, 'dry-run': dryRun } = flags;
    if (!yes && !dryRun) this.requireTerminal();
    const volumes = await this.openVolumes(flags.config);
    let result = await volumes.detach(args.name, { dryRun: true });
    const { holder } = result;
    if (holder !== null) {
      this.note(`Plan: break the hold of ${holder} on volume ${args.name}, and bar ${holder} from it`);
      this.note('Warning: if that client still runs, it loses its disk, as if the cable were pulled.');
      if (!yes && !dryRun) await this.confirm();
      if (!dryRun) result = await volumes.detach(args.name, { holder });
    }
    const ending = dryRun
      ? 'Dry run: nothing changed.'
      : `Volume ${args.name} is free. "pilebridge volume allow ${args.name} --holder ${holder ?? ''}" lifts the bar.`;
    this.print(flags.json, result, [result.changed ? ending : `Nobody holds volume ${args.name}.`]);
  }
}
