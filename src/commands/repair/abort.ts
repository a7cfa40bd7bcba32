import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class RepairAbort extends ChangeCommand {
  static override summary = 'Stop repairs and give up moves and drains, until a resume or the next failure';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(RepairAbort);
    await this.adjust(flags, (cluster, options) => cluster.controlRepair({ state: 'aborted' }, options));
  }
}
