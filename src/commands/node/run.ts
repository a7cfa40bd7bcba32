import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../../cli/base-command.js';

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
    await runNode(await this.loadSpec(flags.config), flags.name, flags['log-level'], this.interruption());
    this.print(flags.json, { stopped: flags.name }, []);
  }
}
