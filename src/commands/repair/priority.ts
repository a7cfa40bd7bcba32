import { Args } from '@oclif/core';
import { ChangeCommand, changeFlags } from '../../cli/change-command.js';
import { PRIORITIES } from '../../distconf/config.js';

export default class RepairPriority extends ChangeCommand {
  static override summary = 'Set how far copies give way to clients, or show it';
  static override examples = ['<%= config.bin %> <%= command.id %> high'];
  static override args = {
    level: Args.string({ description: 'low, normal or high', options: [...PRIORITIES], ignoreStdin: true }),
  };
  static override flags = changeFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(RepairPriority);
    const priority = PRIORITIES.find((level) => level === args.level);
    if (priority) return this.adjust(flags, (cluster, options) => cluster.controlRepair({ priority }, options));
    const held = (await (await this.openCluster(flags.config)).repairStatus()).priority;
    this.print(flags.json, { priority: held }, [held]);
  }
}
