import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags } from '../../cli/change-command.js';

export default class ConfigApply extends ChangeCommand {
  static override summary = 'Make the cluster agree with its file: piles, nodes, pools, witness and automatic failover';
  static override examples = [
    '<%= config.bin %> <%= command.id %> --config cluster.yaml --dry-run',
    '<%= config.bin %> <%= command.id %> --config cluster.yaml --yes',
  ];
  static override flags = {
    ...changeFlags,
    force: Flags.boolean({
      description: "Drop a pile's or a node's copy even if the other piles do not show a sound one",
    }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(ConfigApply);
    await this.carryOut(flags, 'Plan', (cluster, options) => cluster.apply({ ...options, force: flags.force }));
  }
}
