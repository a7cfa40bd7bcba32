import { Flags } from '@oclif/core';
import { ChangeCommand, changeFlags, pileFlag } from '../cli/change-command.js';
import { FailureWithResult } from '../cli/main.js';
import { LossError } from '../operator/health/damage.js';

export default class Rejoin extends ChangeCommand {
  static override summary = 'Bring a disconnected pile back in sync';
  static override examples = ['<%= config.bin %> <%= command.id %> --pile a'];
  static override flags = {
    ...changeFlags,
    pile: pileFlag('The pile to bring back'),
    'accept-loss': Flags.boolean({ description: 'Go past data that no pile has, and name what it costs' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Rejoin);
    await this.carryOut(flags, 'Plan', (cluster, options) =>
      cluster.change({ kind: 'rejoin', pile: flags.pile }, { ...options, acceptLoss: flags['accept-loss'] }),
    ).catch((error: unknown) => {
      throw error instanceof LossError ? new FailureWithResult(error, { lost: error.lost }) : error;
    });
  }
}
