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

  /** The command itself erases, so nothing goes on without it. */
  protected override interrupted(): string[] {
    return ['The wipe may be half done.', 'Run it again before you start the nodes.'];
  }

  async run(): Promise<void> {
    const { flags } = await this.parse(Wipe);
    await this.carryOut(flags, `Erase all data of pile ${flags.pile}, and keep`, (cluster, options) =>
      cluster.wipe(flags.pile, { ...options, force: flags.force }),
    );
  }
}
