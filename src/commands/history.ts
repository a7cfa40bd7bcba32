import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { describePiles } from '../operator/health/words.js';

export default class History extends BaseCommand {
  static override summary = 'Show each committed config: when, who and why';
  static override examples = ['<%= config.bin %> <%= command.id %> --json'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(History);
    const entries = await (await this.openCluster(flags.config)).history();
    const lines = entries.map(
      (entry) => `${entry.generation}  ${entry.time}  ${describePiles(entry)}  ${entry.actor}: ${entry.reason}`,
    );
    this.print(flags.json, { entries }, lines);
  }
}
