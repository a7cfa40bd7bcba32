import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, clusterPathOf } from '../../cli/base-command.js';

export default class NodeRun extends BaseCommand {
  static override summary = 'Run one node in the foreground';
  static override examples = ['<%= config.bin %> <%= command.id %> --name a1'];
  static override flags = {
    ...clusterFlags,
    name: Flags.string({ description: 'The node', required: true }),
    'log-level': Flags.string({
      description: 'The least level to log. debug adds each request',
      options: ['debug', 'info', 'warn', 'error'],
      default: 'info',
      env: 'PILEBRIDGE_LOG_LEVEL',
    }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(NodeRun);
    const { runNode } = await import('../../node/run-node.js');
    const [spec, signal] = [await this.loadSpec(flags.config), this.interruption()];
    await runNode(spec, { name: flags.name, file: clusterPathOf(flags.config), logLevel: flags['log-level'], signal });
    this.print(flags.json, { stopped: flags.name }, []);
  }
}
