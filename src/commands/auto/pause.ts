import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class AutoPause extends ChangeCommand {
  static override summary = 'Keep automatic failover and rejoin from acting, as for maintenance';
  static override examples = ['<%= config.bin %> <%= command.id %> --reason "switch upgrade"'];
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(AutoPause);
    await this.adjust(flags, (cluster, options) => cluster.pauseAuto(true, options));
  }
}
