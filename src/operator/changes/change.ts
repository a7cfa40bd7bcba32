import type { JobReport } from '../../controller/job-report.js';
import type { Assessment } from '../../distconf/assess.js';
import { type ClusterConfig, pileOf, sidesOf } from '../../distconf/config.js';
import { isInSync, leaderOf, type Pile } from '../../piles/states.js';

export interface ChangeOptions {
  dryRun?: boolean | undefined;
  expectGeneration?: number | undefined;
  reason?: string | undefined;
  timeoutMs?: number | undefined;
  /** False returns after the first commit. */
  wait?: boolean | undefined;
  /** Lets a rejoin go past data that no pile has. */
  acceptLoss?: boolean | undefined;
  onPlan?: (plan: ChangeResult) => void;
  /** The change goes on by itself from here, until the piles are in these states. */
  onCommit?: (goal: Pile[]) => void;
  onProgress?: (sync: JobReport) => void;
}

export interface ChangeResult {
  changed: boolean;
  /** After a dry run: the present generation, with the states that the operation would end in. */
  generation: number;
  piles: Pile[];
  warnings: string[];
  /** Of a rejoin. */
  copiedBytes?: number;
  /** Of a rejoin with `acceptLoss`: the first keys, ranges and tablets that it went past. */
  lost?: string[];
  /** Of a change to something other than pile states. */
  differences?: string[];
}

export const statesOf = (piles: readonly Pile[]): Pile[] => piles.map(({ name, state }) => ({ name, state }));
function lossReport(parent: ClusterConfig, pile: string): string[] {
  const { state, partial, redundancy } = pileOf(parent, pile);
  const blank = sidesOf(parent, pile).every(({ disks }) => disks.every(({ fill }) => fill?.stage === 'blank'));
  return [
    ...(blank && !partial
      ? [`Pile ${pile} has not been filled since it was added or changed, so it holds no data at all.`]
      : []),
    isInSync(state)
      ? `Pile ${pile} is ${state} as far as can be seen, so a plain failover may do. Whatever was written without it is lost.`
      : `Pile ${pile} is ${state} at generation ${parent.generation}. Every write acknowledged since it left sync is lost, and deleted objects may be back.`,
    ...(partial
      ? [
          `Pile ${pile} was in the middle of a sync. Keys that miss data will fail, and buckets and volumes that miss some of their log stay stopped until they are salvaged.`,
        ]
      : []),
    ...(redundancy === 'none'
      ? []
      : [
          `A node of pile ${pile} that is down now, or took no part while the pile served from a backup, is rebuilt from the others. What only it holds is lost.`,
        ]),
    'This starts a new data epoch. Every other pile is a split brain until it is wiped and rejoined.',
  ];
}

export function previewOf({ parent, plan }: Pick<Assessment, 'parent' | 'plan'>): ChangeResult {
  const moved = plan.goal.some(({ state }) => state === 'PRIMARY');
  const piles = plan.piles.map(({ name, state }) => ({
    name,
    state:
      plan.goal.find((pile) => pile.name === name)?.state ?? (moved && state === 'DEMOTED' ? 'SYNCHRONIZED' : state),
  }));
  const returning = plan.goal.filter(
    ({ name, state }) => state === 'DISCONNECTED' && !plan.changed && pileOf(parent, name).autoDisconnected,
  );
  const { rejoin, paused } = parent.auto;
  const warnings = [
    ...(rejoin && !paused
      ? returning.map(
          ({ name }) => `Pile ${name} will be rejoined automatically, unless you run "pilebridge auto pause".`,
        )
      : []),
    ...(plan.forced ? lossReport(parent, leaderOf(plan.piles)) : []),
    ...plan.warnings,
  ];
  return { changed: plan.changed, generation: parent.generation, piles, warnings };
}
