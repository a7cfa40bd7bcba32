import { Args } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { scheduleLine, snapshotLine } from '../../cli/snapshot-lines.js';

export default class SnapshotList extends BaseCommand {
  static override summary = 'List the snapshots, oldest first, and the schedules';
  static override args = { volume: Args.string({ description: 'Default: all volumes', ignoreStdin: true }) };
  static override examples = ['<%= config.bin %> <%= command.id %> disk1'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(SnapshotList);
    const listing = await (await this.openSnapshots(flags.config)).list(args.volume);
    this.print(flags.json, listing, [
      ...listing.snapshots.map(snapshotLine),
      ...listing.schedules.map((schedule) => scheduleLine(schedule.volume, schedule)),
      ...listing.damaged.map((volume) => `Volume ${volume} is DAMAGED, so its snapshots are not listed.`),
    ]);
  }
}
