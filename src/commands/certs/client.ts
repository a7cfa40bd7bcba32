import { Args, Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { certLines } from '../../cli/render.js';

export default class CertsClient extends BaseCommand {
  static override summary = 'Make a certificate for an NBD client, limited to some volumes or to reading';
  static override args = {
    name: Args.string({ description: 'The client, which names its folder', required: true, ignoreStdin: true }),
  };
  static override examples = [
    '<%= config.bin %> <%= command.id %> vm1 --volume disk1 --volume disk2',
    '<%= config.bin %> <%= command.id %> backup --read-only',
  ];
  static override flags = {
    ...clusterFlags,
    volume: Flags.string({
      description: 'A volume that it may use. Default: all',
      multiple: true,
      multipleNonGreedy: true,
    }),
    'read-only': Flags.boolean({ description: 'It may neither write nor hold' }),
    days: Flags.integer({ description: 'How long it is valid. Default: 825', min: 1, max: 7300 }),
    renew: Flags.boolean({
      description: 'Replace the one that exists, whose copies stay valid until they are revoked',
    }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(CertsClient);
    const { makeClientCert } = await import('../../operator/security/certs.js');
    const options = { ...flags, volumes: flags.volume, readOnly: flags['read-only'] };
    const result = await makeClientCert(await this.loadSpec(flags.config), args.name, options);
    this.print(flags.json, result, certLines(result));
  }
}
