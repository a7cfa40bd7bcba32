import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { FailureWithResult } from '../cli/main.js';
import { statusLines } from '../cli/render.js';
import { PilebridgeError } from '../runtime/errors.js';

export default class Status extends BaseCommand {
  static override summary = 'Show the health of the cluster, and what to do next';
  static override examples = ['<%= config.bin %> <%= command.id %> --check'];
  static override flags = { ...clusterFlags, check: Flags.boolean({ description: 'Exit 1 unless the health is ok' }) };

  async run(): Promise<void> {
    const { flags } = await this.parse(Status);
    const { split, ...found } = await (await this.openCluster(flags.config)).status();
    const status = this.advise(found.status);
    const unwell = flags.check && status.health !== 'ok';
    const failure =
      split ??
      (unwell
        ? new PilebridgeError(
            'FAULT',
            `The cluster is ${status.health}.`,
            status.next ?? 'Mend the problems that are listed.',
          )
        : null);
    if (!failure || !flags.json) this.print(flags.json, status, statusLines(status));
    if (failure) throw new FailureWithResult(failure, status);
  }
}
