import { pileFlag } from '../../cli/change-command.js';
import { DevCommand, devFlags } from '../../cli/dev-command.js';

export default class DevPartition extends DevCommand {
  static override summary = 'Cut a pile off from the others';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a'];
  static override flags = { ...devFlags, pile: pileFlag('The pile to cut off') };

  async run(): Promise<void> {
    const { flags } = await this.parse(DevPartition);
    await this.actOn(flags, (cluster) => cluster.isolate(flags.pile));
  }
}
