import { Args, Flags } from '@oclif/core';
import { BaseCommand } from '../../cli/base-command.js';
import { certLines } from '../../cli/render.js';
import { planFlags } from '../../cli/salvage-command.js';

export default class CertsRevoke extends BaseCommand {
  static override summary = "Add a holder's certificates to the list that nodes and etcd refuse";
  static override args = {
    name: Args.string({ description: 'The holder, such as node-a1, operator or an NBD client', ignoreStdin: true }),
  };
  static override examples = [
    '<%= config.bin %> <%= command.id %> vm1',
    '<%= config.bin %> <%= command.id %> node-a1 --replaced',
  ];
  static override flags = {
    ...planFlags,
    replaced: Flags.boolean({ description: 'Only its earlier certificates, and not the one in the folder' }),
    serial: Flags.string({
      description: 'The serial number of one certificate, instead of a holder',
      helpValue: 'HEX',
    }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(CertsRevoke);
    const { yes, replaced, serial, 'dry-run': dryRun } = flags;
    if (!yes && !dryRun) this.requireTerminal();
    const spec = await this.loadSpec(flags.config);
    const { revokeCert } = await import('../../operator/security/revoke.js');
    const options = { name: args.name, replaced, serial };
    const plan = await revokeCert(spec, { ...options, dryRun: true });
    for (const one of plan.revoked)
      this.note(`Plan: revoke ${one.serial}${one.name ? ` of ${one.name}` : ''}, for good`);
    for (const warning of plan.warnings) this.note(`Warning: ${warning}`);
    if (plan.changed && !yes && !dryRun) await this.confirm();
    const result = dryRun ? plan : await revokeCert(spec, options);
    const done = dryRun
      ? ['Dry run: nothing changed.']
      : [...certLines(result), 'It counts on each host once the list is there.'];
    this.print(flags.json, result, result.changed ? done : ['Nothing had to change.']);
  }
}
