import { join } from 'node:path';
import { createInterface } from 'node:readline/promises';
import { Args, Command, Flags } from '@oclif/core';
import type { ClusterSpec } from '../config/schema.js';
import { defaultDir } from '../dev/default-dir.js';
import type { Cluster } from '../operator/cluster.js';
import type { Buckets } from '../operator/data/buckets.js';
import type { Objects } from '../operator/data/objects.js';
import type { Snapshots } from '../operator/data/snapshots.js';
import type { Volumes } from '../operator/data/volumes.js';
import { parseState, PILE_STATES, type PileState } from '../piles/states.js';
import { PilebridgeError } from '../runtime/errors.js';
import { listed, printable } from '../runtime/text.js';
import { parseDurationMs, parseSizeBytes } from '../runtime/units.js';
import { advising, configFlagIn } from './hints.js';

export const jsonFlag = { json: Flags.boolean({ description: 'Print one JSON document, also on failure' }) };
export const clusterFlags = {
  ...jsonFlag,
  config: Flags.string({
    description: 'The cluster file. Default: the local cluster',
    env: 'PILEBRIDGE_CONFIG',
    helpValue: 'FILE',
  }),
};

export const volumeArgs = {
  name: Args.string({
    description: 'The volume, which is also the name of its NBD export',
    required: true,
    ignoreStdin: true,
  }),
};

export const snapshotArgs = {
  snapshot: Args.string({ description: 'The snapshot, as VOLUME@NAME', required: true, ignoreStdin: true }),
};

export const clusterPathOf = (file: string | undefined): string => file ?? join(defaultDir(), 'cluster.yaml');

export function readTimeoutMs(text: string | undefined): number | undefined {
  const durationMs = text === undefined ? undefined : parseDurationMs(text);
  if (durationMs === null)
    throw new PilebridgeError('USAGE', `"${text ?? ''}" is not a duration.`, 'Give the unit too, as in 30s or 5min.');
  return durationMs;
}

export function readSizeBytes(text: string): number {
  const sizeBytes = parseSizeBytes(text);
  if (sizeBytes === null)
    throw new PilebridgeError('USAGE', `"${text}" is not a size.`, 'Write it as in 50MiB or 2TiB.');
  return sizeBytes;
}

export function readState(text: string): PileState {
  const state = parseState(text);
  if (state) return state;
  throw new PilebridgeError('USAGE', `"${text}" is not a pile state.`, `The states are ${listed(PILE_STATES)}.`);
}

/** Heavy modules load only when a command needs them, which keeps every start short. */
export abstract class BaseCommand extends Command {
  #cluster: Cluster | null = null;

  /** Prints the result as JSON or as lines, which are made safe for a terminal. */
  protected print(json: boolean, result: object, lines: string[]): void {
    const text = json ? [JSON.stringify(result, null, 2)] : lines.map(printable);
    if (text.length > 0) process.stdout.write(`${text.join('\n')}\n`);
  }

  /** Makes the commands that a result suggests name the cluster file, if this one did. */
  protected advise<T>(result: T): T {
    return advising(result, configFlagIn(this.argv));
  }

  protected note(line: string): void {
    process.stderr.write(`${printable(line)}\n`);
  }

  protected async loadSpec(file: string | undefined): Promise<ClusterSpec> {
    const path = clusterPathOf(file);
    if (file === undefined) this.note(`Using the local cluster, ${path}`);
    return (await import('../config/cluster-file.js')).loadClusterFile(path);
  }

  protected async openCluster(file: string | undefined): Promise<Cluster> {
    const spec = await this.loadSpec(file);
    return (this.#cluster = new (await import('../operator/cluster.js')).Cluster(spec));
  }

  protected override finally(error: Error | undefined): Promise<unknown> {
    this.#cluster?.close();
    return super.finally(error);
  }

  protected async openObjects(file: string | undefined): Promise<Objects> {
    return (await import('../operator/data/objects.js')).Objects.connect(await this.loadSpec(file));
  }

  protected async openVolumes(file: string | undefined): Promise<Volumes> {
    return (await import('../operator/data/volumes.js')).Volumes.connect(await this.loadSpec(file));
  }

  protected async openSnapshots(file: string | undefined): Promise<Snapshots> {
    return (await import('../operator/data/snapshots.js')).Snapshots.connect(await this.loadSpec(file));
  }

  protected async openBuckets(file: string | undefined): Promise<Buckets> {
    return (await import('../operator/data/buckets.js')).Buckets.connect(await this.loadSpec(file));
  }

  protected requireTerminal(): void {
    if (!process.stdin.isTTY)
      throw new PilebridgeError('USAGE', 'There is no terminal to ask on.', 'Add --yes, or --dry-run to see the plan.');
  }

  protected async confirm(): Promise<void> {
    const terminal = createInterface({ input: process.stdin, output: process.stderr });
    const closed = new Promise<string>((resolve) => terminal.once('close', () => resolve('')));
    const answer = await Promise.race([terminal.question('Go ahead? [y/N] ').catch(() => ''), closed]);
    terminal.close();
    if (!/^y(es)?$/i.test(answer.trim()))
      throw new PilebridgeError('REFUSED', 'Cancelled. Nothing changed.', 'Answer "y" to go ahead.');
  }

  /** Waits for `work`. Ctrl-C meanwhile still ends the process, after saying what becomes of the work. */
  protected explainInterrupt<T>(work: Promise<T>, explain: () => string[]): Promise<T> {
    const onInterrupt = (): void => {
      const [outcome = '', ...advice] = explain();
      for (const line of [`Interrupted. ${outcome}`, ...advice]) this.note(line);
      process.stderr.write('', () => process.kill(process.pid, 'SIGINT'));
    };
    process.once('SIGINT', onInterrupt);
    return work.finally(() => process.off('SIGINT', onInterrupt));
  }

  /** Aborts at the first SIGINT, SIGTERM or SIGHUP. The same signal again ends the process. */
  protected interruption(): AbortSignal {
    const controller = new AbortController();
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => controller.abort());
    return controller.signal;
  }
}
