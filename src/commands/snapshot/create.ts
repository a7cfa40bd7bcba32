import { Args, Flags } from '@oclif/core';
import { BaseCommand } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';
import { snapshotLine } from '../../cli/snapshot-lines.js';
import { listed } from '../../runtime/text.js';

export default class SnapshotCreate extends BaseCommand {
  static override summary = 'Take a snapshot of one volume, or of several at one instant';
  static override description =
    'It holds what a power cut at that instant would leave, and every write that was answered. It asks nothing.';
  static override strict = false;
  static override args = {
    volume: Args.string({ description: 'One volume or more', required: true, ignoreStdin: true }),
  };
  static override examples = [
    '<%= config.bin %> <%= command.id %> disk1 --name monday',
    '<%= config.bin %> <%= command.id %> data wal --name before-upgrade',
  ];
  static override flags = { ...planFlags, name: Flags.string({ description: "The snapshot's name", required: true }) };

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(SnapshotCreate);
    const [volumes, dryRun] = [argv as string[], flags['dry-run']];
    const result = await (await this.openSnapshots(flags.config)).create(volumes, flags.name, { dryRun });
    if (dryRun && result.changed) this.note(`Plan: take snapshot ${flags.name} of volume ${listed(volumes)}`);
    const ending = !result.changed ? ['It exists already.'] : dryRun ? ['Dry run: nothing changed.'] : [];
    this.print(flags.json, result, [...result.snapshots.map(snapshotLine), ...ending]);
  }
}
