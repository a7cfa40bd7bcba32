import { Args, Flags } from '@oclif/core';
import { BaseCommand, readTimeoutMs, snapshotArgs } from '../../cli/base-command.js';
import { ProgressLine } from '../../cli/progress-line.js';
import { volumeEntryLine } from '../../cli/render.js';
import { planFlags } from '../../cli/salvage-command.js';

export default class SnapshotClone extends BaseCommand {
  static override summary = 'Copy a snapshot into a new, independent volume';
  static override description = 'The new volume can be used once it is whole. The copy goes on without this command.';
  static override args = {
    ...snapshotArgs,
    name: Args.string({ description: 'The new volume', required: true, ignoreStdin: true }),
  };
  static override examples = ['<%= config.bin %> <%= command.id %> disk1@monday disk2'];
  static override flags = {
    ...planFlags,
    pool: Flags.string({ description: 'Default: the first' }),
    timeout: Flags.string({ description: 'How long to wait. Default: as long as there is progress' }),
    'no-wait': Flags.boolean({ description: 'Return once the copy has begun' }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(SnapshotClone);
    const [timeoutMs, dryRun, progress] = [readTimeoutMs(flags.timeout), flags['dry-run'], new ProgressLine()];
    const snapshots = await this.openSnapshots(flags.config);
    const options = { dryRun, timeoutMs, pool: flags.pool, wait: !flags['no-wait'] };
    const cloning = snapshots.clone(args.snapshot, args.name, { ...options, onProgress: (job) => progress.show(job) });
    const result = await this.explainInterrupt(
      cloning.finally(() => progress.end()),
      () => {
        progress.end();
        return ['If the clone has begun, it goes on without this command.', 'Run the command again to follow it.'];
      },
    );
    if (dryRun && result.changed) this.note(`Plan: copy ${args.snapshot} into the new volume ${args.name}`);
    const ending = result.cloning
      ? ['It is being filled, and can be used once "pilebridge volume list" no longer says so.']
      : result.changed
        ? []
        : ['It has been cloned already.'];
    this.print(
      flags.json,
      result,
      dryRun && result.changed ? ['Dry run: nothing changed.'] : [volumeEntryLine(result), ...ending],
    );
  }
}
