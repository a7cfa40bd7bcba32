import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags, pileFlag } from '../cli/change-command.js';

export default class Takedown extends ChangeCommand {
  static override summary = 'Take a pile out for maintenance, failing no request';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile b'];
  static override flags = {
    ...changeFlags,
    pile: pileFlag('The pile to take out'),
    'new-primary': Flags.string({ description: 'The pile that takes over' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Takedown);
    await this.change(flags, { kind: 'takedown', pile: flags.pile, newPrimary: flags['new-primary'] });
  }
}
