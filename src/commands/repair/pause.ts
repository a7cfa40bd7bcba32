import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class RepairPause extends ChangeCommand {
  static override summary = 'Hold back all copying of data: rejoin, catch-up, repair, moves and the scrub';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(RepairPause);
    await this.adjust(flags, (cluster, options) => cluster.controlRepair({ state: 'paused' }, options));
  }
}
