import { snapshotArgs } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';
import { ErasingSnapshotCommand } from '../../cli/snapshot-command.js';

export default class SnapshotRollback extends ErasingSnapshotCommand {
  static override summary = 'Make a volume what it was at a snapshot';
  static override description =
    'It copies nothing, and keeps all snapshots, the later ones too. It is refused while the volume is held.';
  static override args = snapshotArgs;
  static override examples = ['<%= config.bin %> <%= command.id %> disk1@monday'];
  static override flags = planFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(SnapshotRollback);
    await this.erase(flags, args.snapshot, 'rollback', (volume) => ({
      plan: [
        `Plan: roll volume ${volume} back to ${args.snapshot}, and close its connections`,
        `Warning: what no snapshot has is erased. "pilebridge snapshot create ${volume} --name before-rollback" keeps it.`,
        'Warning: whatever still uses the volume has stale caches afterwards, so stop it first.',
      ],
      done: `Rolled volume ${volume} back to ${args.snapshot}.`,
      needless: `Nothing has been written to volume ${volume} since ${args.snapshot}.`,
    }));
  }
}
