import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { FailureWithResult } from '../cli/main.js';
import { checkLines } from '../cli/render.js';
import { PilebridgeError } from '../runtime/errors.js';
import { counted } from '../runtime/text.js';

export default class Doctor extends BaseCommand {
  static override summary = 'Check etcd, ports, versions, free space, and whether a failover would work now';
  static override examples = ['<%= config.bin %> <%= command.id %>', '<%= config.bin %> <%= command.id %> --json'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(Doctor);
    const checks = this.advise(await (await this.openCluster(flags.config)).doctor());
    const faults = checks.filter(({ result }) => result === 'fault');
    const [first] = faults;
    if (!first || !flags.json) this.print(flags.json, { checks }, checkLines(checks));
    if (!first) return;
    throw new FailureWithResult(
      new PilebridgeError('FAULT', `${counted(faults.length, 'check')} failed.`, first.hint ?? ''),
      { checks },
    );
  }
}
