import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class RepairResume extends ChangeCommand {
  static override summary = 'Go on after a pause or an abort';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(RepairResume);
    await this.adjust(flags, (cluster, options) => cluster.controlRepair({ state: 'running' }, options));
  }
}
