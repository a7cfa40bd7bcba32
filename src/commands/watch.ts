import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { printChanges } from '../cli/watch-lines.js';
import type { Cluster } from '../operator/cluster.js';

export default class Watch extends BaseCommand {
  static override summary = 'Follow the cluster live, and act on it';
  static override description = 'On a terminal it fills the screen. Otherwise it prints one line for each change.';
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --read-only',
    '<%= config.bin %> <%= command.id %> --json | jq .health',
  ];
  static override flags = {
    ...clusterFlags,
    json: Flags.boolean({ description: 'Print one JSON document a line, for each change' }),
    'read-only': Flags.boolean({ description: 'Turn off the keys that change pile states' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Watch);
    const cluster = await this.openCluster(flags.config);
    const signal = this.interruption();
    const advise = this.advise.bind(this);
    const watch: Cluster['watch'] = async function* (until) {
      for await (const overview of cluster.watch(until)) yield advise(overview);
    };
    if (flags.json || !process.stdout.isTTY || process.env['TERM'] === 'dumb')
      return printChanges(watch(signal), flags.json);
    // Both are read when Ink loads, and its colour library knows only the second.
    process.env['NODE_ENV'] ??= 'production';
    if (process.env['NO_COLOR']) process.env['FORCE_COLOR'] = '0';
    await (await import('../tui/run.js')).runTui(cluster, watch, flags['read-only'], signal);
  }
}
