import { DevCommand, devFlags } from '../../cli/dev-command.js';

export default class DevHeal extends DevCommand {
  static override summary = 'Mend every link between piles';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = devFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(DevHeal);
    await this.actOn(flags, (cluster) => cluster.isolate(null));
  }
}
