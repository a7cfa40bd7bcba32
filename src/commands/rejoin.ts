import { ChangeCommand, changeFlags, pileFlag } from '../cli/change-command.js';

export default class Rejoin extends ChangeCommand {
  static override summary = 'Bring a disconnected pile back in sync';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a'];
  static override flags = { ...changeFlags, pile: pileFlag('The pile to bring back') };

  async run(): Promise<void> {
    const { flags } = await this.parse(Rejoin);
    await this.change(flags, { kind: 'rejoin', pile: flags.pile });
  }
}
