import { Flags } from '@oclif/core';
import { DevCommand, devFlags } from '../../cli/dev-command.js';
import { WITNESS_SITE } from '../../dev/layout.js';

const atLeastOne = ['pile', 'witness'];

export default class DevPartition extends DevCommand {
  static override summary = 'Cut a pile off from the others, or the witness from all';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a'];
  static override flags = {
    ...devFlags,
    pile: Flags.string({
      description: 'The pile to cut off. Without --witness, it still reaches the witness',
      atLeastOne,
    }),
    witness: Flags.boolean({ description: 'Cut the witness off: from that pile, or else from all', atLeastOne }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(DevPartition);
    await this.actOn(flags, (cluster) => cluster.isolate(flags.pile ?? WITNESS_SITE, flags.witness));
  }
}
