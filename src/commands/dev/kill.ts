import { DevCommand, selectionFlags } from '../../cli/dev-command.js';

export default class DevKill extends DevCommand {
  static override summary = 'Kill processes with SIGKILL';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a'];
  static override flags = selectionFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(DevKill);
    await this.actOn(flags, (cluster) => cluster.kill(flags));
  }
}
