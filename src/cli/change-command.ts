import { Flags, type Interfaces } from '@oclif/core';
import type { ChangeOptions, ChangeResult } from '../operator/changes/change.js';
import type { Cluster } from '../operator/cluster.js';
import type { Operation } from '../piles/situation.js';
import { describeStates, type Pile } from '../piles/states.js';
import { shellWord } from '../runtime/text.js';
import { formatBytes } from '../runtime/units.js';
import { BaseCommand, clusterFlags, readTimeoutMs } from './base-command.js';
import { ProgressLine } from './progress-line.js';
import { stateLines } from './render.js';

export const changeFlags = {
  ...clusterFlags,
  yes: Flags.boolean({ char: 'y', aliases: ['assume-yes'], description: 'Do not ask' }),
  'dry-run': Flags.boolean({ description: 'Make the checks and show the plan, but change nothing' }),
  'expect-generation': Flags.integer({ description: 'Refuse unless the cluster is at this generation', min: 1 }),
  reason: Flags.string({ description: 'Why, for the history' }),
  timeout: Flags.string({
    description: 'How long to wait. Default: 30s, or for a rejoin or a drain as long as there is progress',
  }),
  'no-wait': Flags.boolean({ description: 'Return after the first commit' }),
};

export const pileFlag = (description: string): Interfaces.OptionFlag<string> =>
  Flags.string({ description, required: true });

type ChangeFlags = Interfaces.InferredFlags<typeof changeFlags>;

/** A command that shows its plan, asks, acts, and prints the states. */
export abstract class ChangeCommand extends BaseCommand {
  readonly #progress = new ProgressLine();
  /** Null until the change is known to be committed. */
  #goal: Pile[] | null = null;

  protected change(flags: ChangeFlags, operation: Operation): Promise<void> {
    return this.carryOut(flags, 'Plan', (cluster, options) => cluster.change(operation, options));
  }

  /** For a change that touches no pile's state and loses nothing, and so asks nothing. */
  protected adjust(
    flags: ChangeFlags,
    act: (cluster: Cluster, options: ChangeOptions) => Promise<ChangeResult>,
  ): Promise<void> {
    return this.carryOut({ ...flags, yes: true }, 'Plan', act);
  }

  /** What the operator must know after Ctrl-C. */
  protected interrupted(file: string | undefined): string[] {
    this.#progress.end();
    const command = (words: string): string =>
      `"pilebridge ${words}${file === undefined ? '' : ` --config ${shellWord(file)}`}"`;
    if (!this.#goal)
      return [
        'If the change was committed, it goes on without this command.',
        `${command('status')} shows whether it was.`,
      ];
    const last = this.#goal.at(-1);
    const wait = last
      ? `, or wait for its end with ${command(`wait --pile ${last.name} --state ${last.state} --timeout 1h`)}`
      : '';
    return ['The change goes on without this command.', `Follow it with ${command('watch')}${wait}.`];
  }

  protected async carryOut(
    flags: ChangeFlags,
    title: string,
    act: (cluster: Cluster, options: ChangeOptions) => Promise<ChangeResult>,
  ): Promise<void> {
    const options: ChangeOptions = {
      dryRun: flags['dry-run'],
      expectGeneration: flags['expect-generation'],
      reason: flags.reason,
      timeoutMs: readTimeoutMs(flags.timeout),
      wait: !flags['no-wait'],
      onCommit: (goal) => (this.#goal = goal),
      onProgress: (job) => {
        this.#goal ??= [];
        this.#progress.show(job);
      },
    };
    const cluster = await this.openCluster(flags.config);
    const plan = { shown: false };
    const show = (shown: ChangeResult): void => {
      const { piles, warnings, differences } = this.advise(shown);
      if (plan.shown) return;
      plan.shown = true;
      for (const line of differences ?? [describeStates(piles)]) this.note(`${title}: ${line}`);
      for (const warning of warnings) this.note(`Warning: ${warning}`);
    };
    if (flags.yes) options.onPlan = show;
    else if (!options.dryRun) {
      this.requireTerminal();
      const preview = await act(cluster, { ...options, dryRun: true });
      // What was agreed to holds only for the generation that it was planned on.
      options.expectGeneration = preview.generation;
      if (preview.changed) show(preview);
      if (preview.changed) await this.confirm();
    }
    const work = act(cluster, options).finally(() => this.#progress.end());
    const result = await (options.dryRun ? work : this.explainInterrupt(work, () => this.interrupted(flags.config)));
    if (result.changed || result.warnings.length > 0) show(result);
    const ending = !result.changed
      ? ['Nothing had to change.']
      : options.dryRun
        ? ['Dry run: nothing changed.']
        : result.copiedBytes === undefined
          ? []
          : [`Copied: ${formatBytes(result.copiedBytes)}`];
    this.print(flags.json, this.advise(result), [
      ...stateLines(result),
      ...(result.lost ?? []).map((loss) => `Loss: ${loss}`),
      ...ending,
    ]);
  }
}
