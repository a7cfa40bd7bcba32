import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class UpgradeFinish extends ChangeCommand {
  static override summary = 'Raise the format level without waiting for disconnected piles';
  static override examples = ['<%= config.bin %> <%= command.id %> --yes'];
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(UpgradeFinish);
    await this.carryOut(flags, 'Plan', (cluster, options) => cluster.finishUpgrade(options));
  }
}
