import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, readTimeoutMs } from '../../cli/base-command.js';

export default class EtcdInit extends BaseCommand {
  static override summary = "Wait for each etcd, and give a new or emptied one the cluster file's user";
  static override examples = ['<%= config.bin %> <%= command.id %>', '<%= config.bin %> <%= command.id %> --pile c'];
  static override flags = {
    ...clusterFlags,
    pile: Flags.string({ description: "Only this pile's etcd" }),
    witness: Flags.boolean({ description: 'Only the witness' }),
    'root-password-file': Flags.string({
      description:
        "The password for etcd's root, made if it is missing. Default: etcd-root-password, beside the user's",
      helpValue: 'FILE',
    }),
    timeout: Flags.string({ description: 'How long to wait. Default: 30s' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(EtcdInit);
    const { initEtcd } = await import('../../operator/security/etcd-users.js');
    const options = {
      ...flags,
      rootPasswordFile: flags['root-password-file'],
      timeoutMs: readTimeoutMs(flags.timeout),
    };
    const result = await initEtcd(await this.loadSpec(flags.config), options);
    const lines = result.etcd.map(
      ({ pile, changed }) =>
        `${pile === null ? 'The witness' : `The etcd of pile ${pile}`} ${changed ? 'has its users now' : 'is ready'}.`,
    );
    this.print(flags.json, result, lines);
  }
}
