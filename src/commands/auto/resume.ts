import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class AutoResume extends ChangeCommand {
  static override summary = 'Let automatic failover and rejoin act again';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(AutoResume);
    await this.adjust(flags, (cluster, options) => cluster.pauseAuto(false, options));
  }
}
