import { DevCommand, selectionFlags } from '../../cli/dev-command.js';

export default class DevStart extends DevCommand {
  static override summary = 'Start processes again';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a'];
  static override flags = selectionFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(DevStart);
    await this.actOn(flags, (cluster) => cluster.start(flags));
  }
}
