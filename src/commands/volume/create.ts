import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, readSizeBytes, volumeArgs } from '../../cli/base-command.js';
import { volumeEntryLine } from '../../cli/render.js';

export default class VolumeCreate extends BaseCommand {
  static override summary = 'Create a thin block volume, served over NBD';
  static override args = volumeArgs;
  static override examples = ['<%= config.bin %> <%= command.id %> disk1 --size 10GiB'];
  static override flags = {
    ...clusterFlags,
    size: Flags.string({ description: 'Up to 64TiB', required: true }),
    pool: Flags.string({ description: 'Default: the first' }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(VolumeCreate);
    const sizeBytes = readSizeBytes(flags.size);
    const volume = await (await this.openVolumes(flags.config)).create(args.name, sizeBytes, flags.pool);
    this.print(flags.json, volume, [volumeEntryLine(volume), ...(volume.changed ? [] : ['It exists already.'])]);
  }
}
