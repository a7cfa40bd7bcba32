import { BaseCommand, clusterFlags } from '../../cli/base-command.js';

export default class KeysList extends BaseCommand {
  static override summary = "Check this host's keys file, and list its keys without their secrets";
  static override examples = ['<%= config.bin %> <%= command.id %>'];
  static override flags = clusterFlags;

  async run(): Promise<void> {
    const { flags } = await this.parse(KeysList);
    const keys = await (await import('../../operator/security/keys.js')).listKeys(await this.loadSpec(flags.config));
    const lines = keys.map(
      ({ accessKey, readOnly, buckets, bypassGovernance }) =>
        `${accessKey}: may ${readOnly ? 'read' : 'read and write'} ${buckets?.join(', ') ?? 'all buckets'}${bypassGovernance ? ', and bypass governance' : ''}`,
    );
    this.print(flags.json, { keys }, lines);
  }
}
