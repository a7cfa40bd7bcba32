import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { volumeEntryLine } from '../../cli/render.js';

export default class VolumeList extends BaseCommand {
  static override summary = 'List the volumes, with their NBD addresses and any damage';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(VolumeList);
    const volumes = await (await this.openVolumes(flags.config)).list();
    // Scripts take the address from the end of the line.
    const lines = volumes.map(({ name, damage, ...volume }) =>
      volumeEntryLine({ ...volume, name: damage ? `${name}  DAMAGED: ${damage}` : name }),
    );
    this.print(flags.json, { volumes }, lines);
  }
}
