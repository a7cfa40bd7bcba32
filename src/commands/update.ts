import { Flags } from '@oclif/core';
import { readState } from '../cli/base-command.js';
import { ChangeCommand, changeFlags } from '../cli/change-command.js';
import { PilebridgeError } from '../runtime/errors.js';

export default class Update extends ChangeCommand {
  static override summary = 'Make any legal change of pile states';
  static override examples = ['<%= config.bin %> <%= command.id %> --set a:DEMOTED b:PROMOTED'];
  static override flags = {
    ...changeFlags,
    set: Flags.string({
      description: 'A pile and its new state',
      helpValue: 'PILE:STATE',
      required: true,
      multiple: true,
    }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Update);
    const set = flags.set.map((pair) => {
      const [name = '', state, ...more] = pair.split(':');
      if (state === undefined || more.length > 0)
        throw new PilebridgeError('USAGE', `"${pair}" is not PILE:STATE.`, 'Write it as in b:SUSPENDED.');
      return { name, state: readState(state) };
    });
    await this.change(flags, { kind: 'update', set });
  }
}
