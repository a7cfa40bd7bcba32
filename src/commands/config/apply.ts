import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class ConfigApply extends ChangeCommand {
  static override summary = 'Make the cluster agree with its file: nodes, pools, witness and automatic failover';
  static override examples = [
    '<%= config.bin %> <%= command.id %> --config cluster.yaml --dry-run',
    '<%= config.bin %> <%= command.id %> --config cluster.yaml --yes',
  ];
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(ConfigApply);
    await this.carryOut(flags, 'Plan', (cluster, options) => cluster.apply(options));
  }
}
