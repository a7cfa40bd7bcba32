import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { certLines } from '../../cli/render.js';

export default class CertsInit extends BaseCommand {
  static override summary = 'Make a CA, and the certificates that the cluster file calls for and its folder lacks';
  static override examples = ['<%= config.bin %> <%= command.id %> --config cluster.yaml --host s3.example'];
  static override flags = {
    ...clusterFlags,
    host: Flags.string({
      description: "One more name in each node's certificate, such as a load balancer's. It is kept for later runs",
      multiple: true,
    }),
    days: Flags.integer({ description: 'How long the certificates are valid. Default: 825', min: 1, max: 7300 }),
    renew: Flags.boolean({ description: 'Replace all certificates but those of the CAs' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(CertsInit);
    const { initCerts } = await import('../../operator/security/certs.js');
    const result = await initCerts(await this.loadSpec(flags.config), { ...flags, hosts: flags.host });
    this.print(flags.json, result, certLines(result));
  }
}
