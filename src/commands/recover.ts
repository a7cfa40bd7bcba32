import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags, pileFlag } from '../cli/change-command.js';
import { stateLines } from '../cli/render.js';
import { PilebridgeError } from '../runtime/errors.js';

export default class Recover extends ChangeCommand {
  static override summary = 'Force a pile that may lack data to become PRIMARY';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a --force'];
  static override flags = {
    ...changeFlags,
    pile: pileFlag('The pile that survived'),
    force: Flags.boolean({ description: 'Accept the loss. Without it, only report' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Recover);
    const operation = { kind: 'recover', pile: flags.pile } as const;
    if (flags.force) return this.change(flags, operation);
    const report = await (await this.openCluster(flags.config)).change(operation, { dryRun: true });
    if (!report.changed) {
      this.print(flags.json, report, stateLines(report));
      return;
    }
    throw new PilebridgeError('REFUSED', report.warnings.join('\n'), 'Nothing changed. Add --force to accept this.');
  }
}
