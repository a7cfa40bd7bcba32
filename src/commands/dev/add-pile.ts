import { Flags } from '@oclif/core';
import { DevCommand, devFlags } from '../../cli/dev-command.js';
import { defaultDir } from '../../dev/default-dir.js';
import { LocalCluster } from '../../dev/local-cluster.js';
import { REDUNDANCIES } from '../../piles/redundancy.js';
import { shellWord } from '../../runtime/text.js';

export default class DevAddPile extends DevCommand {
  static override summary =
    "Write the next pile into the local cluster's file and start its processes, but apply nothing";
  static override examples = ['<%= config.bin %> <%= command.id %> --redundancy mirror-2'];
  static override flags = {
    ...devFlags,
    nodes: Flags.integer({ description: 'Its nodes. Default: as few as the redundancy needs', min: 1, max: 16 }),
    redundancy: Flags.string({ description: 'Its redundancy. Default: none', options: REDUNDANCIES }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(DevAddPile);
    const cluster = await (await LocalCluster.open(flags.dir ?? defaultDir())).addPile(flags);
    const { config, piles } = cluster.status();
    const file = flags.dir === undefined ? '' : ` --config ${shellWord(config)}`;
    this.printCluster(flags.json, cluster, false);
    this.note(
      `Next: run "pilebridge config apply${file}", and "pilebridge rejoin --pile ${piles.at(-1)?.name ?? ''}${file}".`,
    );
  }
}
