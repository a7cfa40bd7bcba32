import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, readSizeBytes, volumeArgs } from '../../cli/base-command.js';
import { volumeEntryLine } from '../../cli/render.js';

export default class VolumeResize extends BaseCommand {
  static override summary = 'Grow a volume. Clients see the new size when they connect again';
  static override args = volumeArgs;
  static override examples = ['<%= config.bin %> <%= command.id %> disk1 --size 20GiB'];
  static override flags = { ...clusterFlags, size: Flags.string({ description: 'The new size', required: true }) };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(VolumeResize);
    const sizeBytes = readSizeBytes(flags.size);
    const volume = await (await this.openVolumes(flags.config)).resize(args.name, sizeBytes);
    this.print(flags.json, volume, [volumeEntryLine(volume)]);
  }
}
