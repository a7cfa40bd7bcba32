import { Flags } from '@oclif/core';
import { DevCommand, devFlags } from '../../cli/dev-command.js';
import { defaultDir } from '../../dev/default-dir.js';
import { LocalCluster } from '../../dev/local-cluster.js';

export default class DevUp extends DevCommand {
  static override summary = 'Start a local cluster, or restart the one in the folder';
  static override examples = ['<%= config.bin %> <%= command.id %> --piles 3 --faults'];
  static override flags = {
    ...devFlags,
    piles: Flags.integer({ description: 'How many piles. Default: 2', min: 1, max: 8 }),
    nodes: Flags.integer({
      description: 'Nodes in each pile. Default: as few as the redundancy needs',
      min: 1,
      max: 16,
    }),
    'etcd-members': Flags.integer({ description: 'etcd members in each pile. Default: 1', min: 1, max: 5 }),
    redundancy: Flags.string({
      description: 'none, mirror-2, mirror-3 or block-4-2, for all piles or with commas for each. Default: none',
    }),
    witness: Flags.boolean({ description: 'Add an etcd at a third site' }),
    'auto-failover': Flags.boolean({ description: 'Disconnect a failed pile without an operator. Needs --witness' }),
    'auto-rejoin': Flags.boolean({
      description: 'Rejoin such a pile after the cool-down',
      dependsOn: ['auto-failover'],
    }),
    secure: Flags.boolean({
      description: 'Use TLS everywhere, an etcd password and an access key, which --json prints',
    }),
    faults: Flags.boolean({ description: 'Route the links between piles so that "dev partition" can cut them' }),
    set: Flags.string({ description: "A setting, or each node's capacity", helpValue: 'KEY=VALUE', multiple: true }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(DevUp);
    const set = Object.fromEntries(
      (flags.set ?? []).map((pair): [string, string] => [pair.replace(/=.*/s, ''), pair.replace(/^[^=]*=?/, '')]),
    );
    const given = {
      piles: flags.piles,
      nodes: flags.nodes,
      etcdMembers: flags['etcd-members'],
      redundancy: flags.redundancy?.split(','),
      faults: flags.faults,
      secure: flags.secure,
      witness: flags.witness,
      autoFailover: flags['auto-failover'],
      autoRejoin: flags['auto-rejoin'],
      set,
    };
    const shape = Object.fromEntries(Object.entries(given).filter(([, value]) => value));
    this.printCluster(
      flags.json,
      await LocalCluster.up(flags.dir ?? defaultDir(), shape, (line) => this.note(line)),
      true,
    );
  }
}
