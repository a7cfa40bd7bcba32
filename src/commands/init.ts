import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { stateLines } from '../cli/render.js';

export default class Init extends BaseCommand {
  static override summary = 'Create the cluster from its file';
  static override examples = ['<%= config.bin %> <%= command.id %> --config cluster.yaml'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(Init);
    const result = await (await this.openCluster(flags.config)).init();
    this.print(flags.json, result, [
      ...stateLines(result),
      result.changed ? 'Created. Start each node with "pilebridge node run".' : 'The cluster exists already.',
    ]);
  }
}
