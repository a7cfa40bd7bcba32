import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags } from '../cli/change-command.js';

export default class Failover extends ChangeCommand {
  static override summary = 'Disconnect failed piles, so that service resumes';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a --new-primary b'];
  static override flags = {
    ...changeFlags,
    pile: Flags.string({ description: 'The piles to disconnect', required: true, multiple: true }),
    'new-primary': Flags.string({ description: 'The pile that takes over' }),
    'without-witness': Flags.boolean({ description: 'Leave out a dead witness' }),
    force: Flags.boolean({ description: 'Recover a new primary that is not in sync, losing data' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Failover);
    await this.change(flags, {
      kind: 'failover',
      piles: flags.pile,
      newPrimary: flags['new-primary'],
      force: flags.force,
      withoutWitness: flags['without-witness'],
    });
  }
}
