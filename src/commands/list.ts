import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags } from '../cli/base-command.js';
import { stateLines } from '../cli/render.js';

export default class List extends BaseCommand {
  static override summary = "Show each pile's state";
  static override examples = ['<%= config.bin %> <%= command.id %> --format csv'];
  static override flags = {
    ...clusterFlags,
    format: Flags.string({ description: 'How to print it', options: ['pretty', 'json', 'csv'], default: 'pretty' }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(List);
    const listing = await (await this.openCluster(flags.config)).list();
    const { generation, piles } = listing;
    const csv = ['pile_name,state,generation', ...piles.map(({ name, state }) => `${name},${state},${generation}`)];
    const result = { generation, piles: piles.map(({ name, state }) => ({ pile_name: name, state })) };
    this.print(flags.json || flags.format === 'json', result, flags.format === 'csv' ? csv : stateLines(listing));
  }
}
