import type { JobReport } from '../../controller/job-report.js';
import type { Automation } from '../../distconf/config.js';
import type { HistoryEntry } from '../../distconf/history.js';
import { describeStates, SUBMODES } from '../../piles/states.js';
import { counted, listed } from '../../runtime/text.js';
import { formatBytes, formatDuration } from '../../runtime/units.js';
import type { BucketInfo } from '../data/buckets.js';
import type { LinkStatus, Status, VolumeStatus } from './status.js';

const BAR_WIDTH = 20;
const SHOWN_BARS = 3;

export function progressLine({ copiedBytes, totalBytes, bytesPerSecond, stall, state }: JobReport): string {
  const bar = '#'.repeat(Math.floor((BAR_WIDTH * copiedBytes) / (totalBytes || 1))).padEnd(BAR_WIDTH, '.');
  const left = formatDuration(1000 * Math.ceil((totalBytes - copiedBytes) / (bytesPerSecond || 1)));
  return [
    ...(state === 'running' || state === 'stalled' ? [] : [state.toUpperCase()]),
    ...(totalBytes > 0 ? [`[${bar}] ${formatBytes(copiedBytes)} of ${formatBytes(totalBytes)}`] : []),
    ...(bytesPerSecond > 0 && copiedBytes < totalBytes ? [`${formatBytes(bytesPerSecond)}/s`, `${left} left`] : []),
    ...(stall ? [`STALLED: ${stall}`] : []),
  ].join(', ');
}

const STAGE_WORK = ['marking what to keep', 'dropping what was deleted', 'copying data'];

/** Such as `stage 1 of 3: marking what to keep (WRITE_KEEP)`. */
export function describeStage(submode: string): string {
  const index = SUBMODES.findIndex((known) => known === submode);
  return `stage ${index + 1} of ${SUBMODES.length}: ${STAGE_WORK[index] ?? ''} (${submode})`;
}

export function jobTitle({ kind, pile, subject }: Pick<JobReport, 'pile' | 'subject'> & { kind: string }): string {
  if (kind === 'rejoin') return `Rejoin of ${pile}, ${describeStage(subject)}`;
  return `${kind.charAt(0).toUpperCase()}${kind.slice(1)} ${kind === 'move' ? 'to' : 'of'} ${subject}`;
}

export function jobLine(job: JobReport): string {
  return `${jobTitle(job)} ${progressLine(job)}`.trim();
}

export function describeAuto({ failover, rejoin, paused }: Automation): string {
  return !failover ? 'off' : paused ? 'PAUSED' : rejoin ? 'on, with rejoin' : 'on';
}

export function scheduleLines({ scheduledSwitchover: scheduled }: Pick<Status, 'scheduledSwitchover'>): string[] {
  if (!scheduled) return [];
  const { newPrimary, at, missed } = scheduled;
  const subject = `Switchover to pile ${newPrimary}`;
  return [
    missed === null
      ? `${subject}: scheduled for ${at}.`
      : `${subject}: MISSED at ${at}. ${missed} "pilebridge switchover --cancel" clears this.`,
  ];
}

export function describeLink({ up, roundTripMs }: LinkStatus): string {
  return up === null ? 'unknown' : !up ? 'DOWN' : roundTripMs === null ? 'up' : `${roundTripMs.toFixed(1)}ms`;
}

export function describePiles({ piles }: Pick<HistoryEntry, 'piles'>): string {
  return piles.map((pile) => describeStates([pile]) + (pile.submode ? ` (${pile.submode})` : '')).join(', ');
}

export function describeContents({ objects, bytes, versions, uploadBytes, quota }: BucketInfo): string {
  if (objects === null) return 'unknown contents';
  const limits = [quota?.bytes ?? []].flat().map(formatBytes);
  if (typeof quota?.objects === 'number') limits.push(counted(quota.objects, 'object'));
  return [
    counted(objects, 'object') + (versions && versions > objects ? ` in ${counted(versions, 'version')}` : ''),
    formatBytes(bytes ?? 0),
    ...(uploadBytes ? [`${formatBytes(uploadBytes)} in unfinished uploads`] : []),
    ...(limits.length > 0 ? [`quota ${listed(limits)}`] : []),
  ].join(', ');
}

export function holdWords({ holder, barred = [] }: Pick<VolumeStatus, 'holder' | 'barred'>): string[] {
  const shown = [...barred.slice(-SHOWN_BARS), ...(barred.length > SHOWN_BARS ? ['others'] : [])];
  return [...(holder ? [`held by ${holder}`] : []), ...(shown.length > 0 ? [`${listed(shown)} barred`] : [])];
}

export function volumeLine(volume: VolumeStatus): string {
  const states = volume.replicas.map(
    ({ node, state }) => `${node} ${['clean', 'primary', 'stale'].includes(state) ? state : state.toUpperCase()}`,
  );
  const facts = [volume.name, formatBytes(volume.sizeBytes), ...holdWords(volume)];
  return `Volume ${facts.join(', ')}: ${states.join(', ') || 'empty'}`;
}
