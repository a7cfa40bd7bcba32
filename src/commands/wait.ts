import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, readState, readTimeoutMs } from '../cli/base-command.js';
import { pileFlag } from '../cli/change-command.js';
import { stateLines } from '../cli/render.js';

export default class Wait extends BaseCommand {
  static override summary = 'Wait until a pile is in a state';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile b --state SYNCHRONIZED --timeout 10min'];
  static override flags = {
    ...clusterFlags,
    pile: pileFlag('The pile'),
    state: Flags.string({ description: 'The state', required: true }),
    timeout: Flags.string({ description: 'How long to wait', default: '30s' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Wait);
    const result = await (
      await this.openCluster(flags.config)
    ).wait(flags.pile, readState(flags.state), readTimeoutMs(flags.timeout));
    this.print(flags.json, result, stateLines(result));
  }
}
