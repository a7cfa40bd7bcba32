import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { repairLines } from '../../cli/render.js';

export default class RepairStatus extends BaseCommand {
  static override summary = "Show the copy machine's jobs, controls and recent events";
  static override examples = ['<%= config.bin %> <%= command.id %> --json'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(RepairStatus);
    const status = await (await this.openCluster(flags.config)).repairStatus();
    this.print(flags.json, status, repairLines(status));
  }
}
