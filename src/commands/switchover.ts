import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags } from '../cli/change-command.js';
import { parseTime } from '../operator/changes/schedule.js';
import { PilebridgeError } from '../runtime/errors.js';

export default class Switchover extends ChangeCommand {
  static override summary = 'Move service to another pile, failing no request';
  static override examples = [
    '<%= config.bin %> <%= command.id %> --new-primary b',
    '<%= config.bin %> <%= command.id %> --new-primary b --at 2030-01-31T02:00Z',
  ];
  static override flags = {
    ...changeFlags,
    'new-primary': Flags.string({ description: 'The pile that takes over' }),
    at: Flags.string({
      description: 'Have the controller start it later: an ISO time with its zone, or a delay such as 30min',
      helpValue: 'TIME',
      exclusive: ['cancel'],
    }),
    cancel: Flags.boolean({ description: 'Undo the switchover that is under way, or else drop the scheduled one' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Switchover);
    const newPrimary = flags['new-primary'];
    if (flags.cancel) return this.change(flags, { kind: 'cancel-switchover', newPrimary });
    if (newPrimary === undefined) throw new PilebridgeError('USAGE', 'No pile was named.', 'Add --new-primary PILE.');
    if (flags.at === undefined) return this.change(flags, { kind: 'switchover', newPrimary });
    const at = parseTime(flags.at, Date.now());
    await this.carryOut(flags, 'Plan', (cluster, options) => cluster.scheduleSwitchover(newPrimary, at, options));
  }
}
