import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class NodeDrain extends ChangeCommand {
  static override summary = 'Move all data and tablets off a node, so that it can be removed';
  static override examples = [
    '<%= config.bin %> <%= command.id %> --name a4',
    '<%= config.bin %> <%= command.id %> --name a4 --cancel',
  ];
  static override flags = {
    ...changeFlags,
    name: Flags.string({ description: 'The node', required: true }),
    cancel: Flags.boolean({ description: 'Let it hold data again' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(NodeDrain);
    await this.adjust(flags, (cluster, options) => cluster.drain(flags.name, { ...options, cancel: flags.cancel }));
  }
}
