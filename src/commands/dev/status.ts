import { DevCommand, devFlags } from '../../cli/dev-command.js';

export default class DevStatus extends DevCommand {
  static override summary = 'Show the addresses and process ids of the local cluster';
  static override examples = ['<%= config.bin %> <%= command.id %> --json'];
  static override flags = devFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(DevStatus);
    await this.actOn(flags, () => undefined, true);
  }
}
