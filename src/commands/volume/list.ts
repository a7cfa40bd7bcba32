import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { volumeEntryLine } from '../../cli/render.js';

export default class VolumeList extends BaseCommand {
  static override summary = 'List the volumes, with their NBD addresses';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(VolumeList);
    const volumes = await (await this.openVolumes(flags.config)).list();
    this.print(flags.json, { volumes }, volumes.map(volumeEntryLine));
  }
}
