import { DevCommand, devFlags } from '../../cli/dev-command.js';

export default class DevDown extends DevCommand {
  static override summary = 'Stop the local cluster, and keep its data';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = devFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(DevDown);
    await this.actOn(flags, (cluster) => cluster.down());
  }
}
