import { DevCommand, selectionFlags } from '../../cli/dev-command.js';

export default class DevThaw extends DevCommand {
  static override summary = 'Let frozen processes go on';
  static override examples = ['<%= config.bin %> <%= command.id %> --node a1'];
  static override flags = selectionFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(DevThaw);
    await this.actOn(flags, (cluster) => cluster.signal(flags, 'SIGCONT'));
  }
}
