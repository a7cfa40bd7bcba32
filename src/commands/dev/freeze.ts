import { DevCommand, selectionFlags } from '../../cli/dev-command.js';

export default class DevFreeze extends DevCommand {
  static override summary = 'Freeze processes with SIGSTOP';
  static override examples = ['<%= config.bin %> <%= command.id %> --node a1'];
  static override flags = selectionFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(DevFreeze);
    await this.actOn(flags, (cluster) => cluster.signal(flags, 'SIGSTOP'));
  }
}
