import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags } from '../cli/change-command.js';
import { PilebridgeError } from '../runtime/errors.js';

export default class Switchover extends ChangeCommand {
  static override summary = 'Move service to another pile, failing no request';
  static override examples = ['<%= config.bin %> <%= command.id %> --new-primary b'];
  static override flags = {
    ...changeFlags,
    'new-primary': Flags.string({ description: 'The pile that takes over' }),
    cancel: Flags.boolean({ description: 'Undo the switchover that is under way' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Switchover);
    const newPrimary = flags['new-primary'];
    if (flags.cancel) return this.change(flags, { kind: 'cancel-switchover', newPrimary });
    if (newPrimary === undefined) throw new PilebridgeError('USAGE', 'No pile was named.', 'Add --new-primary PILE.');
    await this.change(flags, { kind: 'switchover', newPrimary });
  }
}
