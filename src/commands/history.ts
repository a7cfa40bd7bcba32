import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { describeStates } from '../piles/states.js';

export default class History extends BaseCommand {
  static override summary = 'Show each committed config: when, who and why';
  static override examples = ['<%= config.bin %> <%= command.id %> --json'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(History);
    const entries = await (await this.openCluster(flags.config)).history();
    const lines = entries.map(({ generation, time, piles, actor, reason }) => {
      const submodes = piles.flatMap(({ submode }) => (submode ? ` (${submode})` : [])).join('');
      return `${generation}  ${time}  ${describeStates(piles)}${submodes}  ${actor}: ${reason}`;
    });
    this.print(flags.json, { entries }, lines);
  }
}
