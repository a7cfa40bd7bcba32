import type { CopyProgress } from '../copy/copy-job.js';

export interface JobInfo {
  kind: 'rejoin' | 'catch-up' | 'repair' | 'move' | 'verify' | 'scrub' | 'merge' | 'clone';
  /** The pile that it works on. */
  pile: string;
  /** The stage of a rejoin, the nodes that are filled, or the volume of a merge or a clone. */
  subject: string;
  /** The id of the rejoin, verify or scrub. */
  id?: string;
}

export interface JobReport extends JobInfo, CopyProgress {
  state: 'running' | 'paused' | 'stalled' | 'done' | 'stopped';
}

export function isUnderWay({ state }: JobReport): boolean {
  return state !== 'done' && state !== 'stopped';
}
