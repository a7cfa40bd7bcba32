import { snapshotArgs } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';
import { ErasingSnapshotCommand } from '../../cli/snapshot-command.js';

export default class SnapshotDelete extends ErasingSnapshotCommand {
  static override summary = 'Delete a snapshot';
  static override description =
    'The volume and its other snapshots stay as they are. The space comes back in the background.';
  static override args = snapshotArgs;
  static override examples = ['<%= config.bin %> <%= command.id %> disk1@monday'];
  static override flags = planFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(SnapshotDelete);
    await this.erase(flags, args.snapshot, 'remove', () => ({
      plan: [`Plan: erase snapshot ${args.snapshot} in every pile`],
      done: `Deleted ${args.snapshot}. "pilebridge repair status" shows the merge that gives its space back.`,
      needless: `There is no snapshot ${args.snapshot}.`,
    }));
  }
}
