import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { volumeEntryLine } from '../../cli/render.js';
import { holdWords } from '../../operator/health/words.js';
import { formatBytes } from '../../runtime/units.js';

export default class VolumeList extends BaseCommand {
  static override summary = 'List the volumes, with their space, holders, NBD addresses and any damage';
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(VolumeList);
    const volumes = await (await this.openVolumes(flags.config)).list();
    const lines = volumes.map((volume) =>
      volumeEntryLine(volume, [
        ...(volume.usedBytes === null ? [] : [`${formatBytes(volume.usedBytes)} used`]),
        ...(volume.cloning ? [`being cloned from ${volume.cloning}`] : []),
        ...holdWords(volume),
        ...(volume.damage ? [`DAMAGED: ${volume.damage}`] : []),
      ]),
    );
    this.print(flags.json, { volumes }, lines);
  }
}
