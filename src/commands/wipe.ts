import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags, pileFlag } from '../cli/change-command.js';

export default class Wipe extends ChangeCommand {
  static override summary = "Erase a disconnected pile's config, and its data on this host";
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a'];
  static override flags = {
    ...changeFlags,
    pile: pileFlag('The pile to erase'),
    force: Flags.boolean({ description: 'Erase it even if the other piles do not show a sound copy of everything' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Wipe);
    await this.carryOut(flags, `Erase all data of pile ${flags.pile}, and keep`, (cluster, options) =>
      cluster.wipe(flags.pile, { ...options, force: flags.force }),
    );
  }
}
