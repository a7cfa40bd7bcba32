import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, readTimeoutMs } from '../cli/base-command.js';
import { pileFlag } from '../cli/change-command.js';
import { printable } from '../runtime/text.js';

export default class Hook extends BaseCommand {
  static override summary = "Call a program whenever a pile's role changes, so that a service follows the primary";
  static override description =
    'The one argument is primary, standby, disconnected, or unknown when the role could not be confirmed for detectionTime. A call that fails is repeated.';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile b --exec /etc/pilebridge/follow-primary.sh'];
  static override flags = {
    ...clusterFlags,
    json: Flags.boolean({ description: 'Print one JSON document a line, for each call' }),
    pile: pileFlag('The pile whose role to follow'),
    exec: Flags.string({ description: 'The program. No shell is used', required: true, helpValue: 'PROGRAM' }),
    timeout: Flags.string({ description: 'How long one call may take. Default: 5min' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Hook);
    const log = (await import('../runtime/logger.js')).stderrLogger('info', { pile: flags.pile });
    const options = { timeoutMs: readTimeoutMs(flags.timeout), signal: this.interruption(), log };
    const cluster = await this.openCluster(flags.config);
    for await (const call of cluster.hook(flags.pile, flags.exec, options)) {
      const line = `${call.time} ${call.role}: ${call.failure === null ? 'done' : `FAILED, as ${call.failure}`}`;
      process.stdout.write(`${flags.json ? JSON.stringify(call) : printable(line)}\n`);
    }
  }
}
