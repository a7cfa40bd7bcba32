import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../../cli/base-command.js';

export default class KeysCreate extends BaseCommand {
  static override summary = "Add an S3 access key to this host's keys file, and print its secret";
  static override examples = ['<%= config.bin %> <%= command.id %> --read-only --bucket backup'];
  static override flags = {
    ...clusterFlags,
    'read-only': Flags.boolean({ description: 'It may only read and list' }),
    'bypass-governance': Flags.boolean({
      description: 'It may delete versions that are retained in governance mode',
      exclusive: ['read-only'],
    }),
    bucket: Flags.string({ description: 'A bucket that it may use. Default: all', multiple: true }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(KeysCreate);
    const { createKey } = await import('../../operator/security/keys.js');
    const key = await createKey(await this.loadSpec(flags.config), {
      readOnly: flags['read-only'],
      bypassGovernance: flags['bypass-governance'],
      buckets: flags.bucket,
    });
    this.note(`Added to ${key.file}. Copy that to each node.`);
    this.print(flags.json, key, [`AWS_ACCESS_KEY_ID=${key.accessKey}`, `AWS_SECRET_ACCESS_KEY=${key.secretKey}`]);
  }
}
