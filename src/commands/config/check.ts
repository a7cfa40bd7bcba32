import { Args } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../../cli/base-command.js';

export default class ConfigCheck extends BaseCommand {
  static override summary = 'Check a cluster file, without contacting anything';
  static override examples = ['<%= config.bin %> <%= command.id %> --config cluster.yaml'];
  static override args = { file: Args.string({ description: 'The same as --config' }) };
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { args, flags } = await this.parse(ConfigCheck);
    const spec = await this.loadSpec(args.file ?? flags.config);
    const { name, piles } = spec;
    (await import('../../distconf/record-size.js')).requireRoomInEtcd(spec);
    const result = {
      valid: true,
      name,
      piles: piles.map((pile) => ({ name: pile.name, etcd: pile.etcd, nodes: pile.nodes.map((node) => node.name) })),
    };
    this.print(flags.json, result, [
      `The file of cluster ${name} is valid.`,
      ...result.piles.map((pile) => `Pile ${pile.name}: nodes ${pile.nodes.join(', ')}; etcd ${pile.etcd.join(', ')}`),
    ]);
  }
}
