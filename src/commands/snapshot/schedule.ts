import { Args, Flags } from '@oclif/core';
import { BaseCommand, readTimeoutMs } from '../../cli/base-command.js';
import { planFlags } from '../../cli/salvage-command.js';
import { scheduleLine } from '../../cli/snapshot-lines.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { counted } from '../../runtime/text.js';

export default class SnapshotSchedule extends BaseCommand {
  static override summary = "Take a volume's snapshots regularly, and delete the oldest";
  static override description =
    'The schedule is kept in the cluster, and deletes only its own snapshots. It asks first only if some would go at once.';
  static override args = { volume: Args.string({ description: 'The volume', required: true, ignoreStdin: true }) };
  static override examples = [
    '<%= config.bin %> <%= command.id %> disk1 --every 1h --keep 24',
    '<%= config.bin %> <%= command.id %> disk1 --off',
  ];
  static override flags = {
    ...planFlags,
    every: Flags.string({ description: 'The period, such as 15min or 1h', dependsOn: ['keep'] }),
    keep: Flags.integer({ description: 'How many of its snapshots to keep', dependsOn: ['every'] }),
    off: Flags.boolean({ description: 'End the schedule, and leave its snapshots', exclusive: ['every', 'keep'] }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(SnapshotSchedule);
    const { yes, keep, off, 'dry-run': dryRun } = flags;
    const everyMs = readTimeoutMs(flags.every);
    const rule = everyMs === undefined || keep === undefined ? null : { everyMs, keep };
    if (!rule && !off)
      throw new PilebridgeError('USAGE', 'No schedule was given.', 'Add --every 1h --keep 24, or --off.');
    const snapshots = await this.openSnapshots(flags.config);
    const plan = await snapshots.schedule(args.volume, rule, { dryRun: true });
    if (plan.changed && plan.surplus.length > 0) {
      this.note(
        `Plan: erase ${counted(plan.surplus.length, 'snapshot')} of the schedule, up to ${plan.surplus.at(-1) ?? ''}`,
      );
      if (!yes && !dryRun) this.requireTerminal();
      if (!yes && !dryRun) await this.confirm();
    }
    const result = dryRun ? plan : await snapshots.schedule(args.volume, rule);
    this.print(flags.json, result, [
      dryRun
        ? 'Dry run: nothing changed.'
        : rule
          ? scheduleLine(args.volume, rule)
          : `Volume ${args.volume} has no schedule.`,
    ]);
  }
}
