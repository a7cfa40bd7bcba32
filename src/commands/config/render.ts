import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../../cli/base-command.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { counted } from '../../runtime/text.js';

export default class ConfigRender extends BaseCommand {
  static override summary = "Write a folder for each host, with its etcd's settings, units, secrets and an installer";
  static override examples = ['<%= config.bin %> <%= command.id %> --config cluster.yaml --out hosts'];
  static override flags = {
    ...clusterFlags,
    config: Flags.string({ description: 'The cluster file', env: 'PILEBRIDGE_CONFIG', helpValue: 'FILE' }),
    out: Flags.string({
      description: 'The folder for all of them. Default: hosts, beside the cluster file',
      helpValue: 'DIR',
    }),
    'dry-run': Flags.boolean({ description: 'Make the checks and show the plan, but write nothing' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(ConfigRender);
    if (flags.config === undefined)
      throw new PilebridgeError(
        'USAGE',
        'The local cluster has no hosts to set up.',
        'Name a cluster file with --config or PILEBRIDGE_CONFIG.',
      );
    const { renderHosts } = await import('../../operator/deploy/render.js');
    const dryRun = flags['dry-run'];
    const result = await renderHosts(flags.config, { out: flags.out, dryRun });
    if (dryRun) for (const path of result.written) this.note(`Plan: write ${path}`);
    for (const path of result.removed) this.note(`Plan: remove ${path}`);
    for (const warning of result.warnings) this.note(`Warning: ${warning}`);
    const done = `Wrote ${counted(result.written.length, 'file')} in ${result.folder}. Its push.sh installs them by ssh, and with --start starts the units.`;
    this.print(flags.json, result, [
      ...result.hosts.map(({ name, units }) => `${name}: ${units.join(', ')}`),
      !result.changed ? 'Nothing had to change.' : dryRun ? 'Dry run: nothing changed.' : done,
    ]);
  }
}
