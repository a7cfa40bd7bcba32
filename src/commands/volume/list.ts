import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { volumeEntryLine } from '../../cli/render.js';
import { holdWords } from '../../operator/health/words.js';

export default class VolumeList extends BaseCommand {
  static override summary = 'List the volumes, with their holders, NBD addresses and any damage';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(VolumeList);
    const volumes = await (await this.openVolumes(flags.config)).list();
    const lines = volumes.map((volume) =>
      volumeEntryLine(volume, [...holdWords(volume), ...(volume.damage ? [`DAMAGED: ${volume.damage}`] : [])]),
    );
    this.print(flags.json, { volumes }, lines);
  }
}
