import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, readTimeoutMs } from '../cli/base-command.js';
import { FailureWithResult } from '../cli/main.js';
import { ProgressLine } from '../cli/progress-line.js';
import { PilebridgeError } from '../runtime/errors.js';
import { formatBytes } from '../runtime/units.js';

export default class Verify extends BaseCommand {
  static override summary = 'Compare all copies, within and across the piles that are in sync';
  static override examples = ['<%= config.bin %> <%= command.id %>', '<%= config.bin %> <%= command.id %> --repair'];
  static override flags = {
    ...clusterFlags,
    repair: Flags.boolean({ description: 'Mend the copies that are wrong' }),
    timeout: Flags.string({ description: 'How long to wait. Default: as long as there is progress' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Verify);
    const progress = new ProgressLine();
    const options = {
      repair: flags.repair,
      timeoutMs: readTimeoutMs(flags.timeout),
      onProgress: progress.show.bind(progress),
    };
    const result = await (await this.openCluster(flags.config)).verify(options).finally(() => progress.end());
    const { checkedBytes, mismatches, repaired, unchecked, details } = result;
    const left = mismatches - repaired;
    const lines = [
      ...details.map((detail) => `Mismatch: ${detail}`),
      `Checked: ${formatBytes(checkedBytes)}`,
      `Mismatches: ${mismatches}`,
      `Repaired: ${repaired}`,
      ...(unchecked > 0 ? [`Copies left out, on disks that are down, lagging or being rebuilt: ${unchecked}`] : []),
    ];
    if (left === 0 || !flags.json) this.print(flags.json, result, lines);
    if (left === 0) return;
    const hint = flags.repair
      ? 'No sound copy or no room was found. Overwrite or delete what is lost, salvage what is stopped, or free space.'
      : 'Run it again with --repair.';
    throw new FailureWithResult(new PilebridgeError('FAULT', `Mismatches that are left: ${left}.`, hint), result);
  }
}
