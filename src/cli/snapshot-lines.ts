import type { SnapshotEntry } from '../operator/data/snapshots.js';
import { counted } from '../runtime/text.js';
import { formatBytes, formatDuration } from '../runtime/units.js';
import type { ScheduleRule } from '../volumes/layers/tree.js';

export function snapshotLine({ volume, name, created, usedBytes, uri }: SnapshotEntry): string {
  const used = usedBytes === null ? [] : [`${formatBytes(usedBytes)} used`];
  return [`${volume}@${name}`, created, ...used, ...(uri === null ? [] : [uri])].join('  ');
}

export function scheduleLine(volume: string, { everyMs, keep }: ScheduleRule): string {
  return `Volume ${volume} gets a snapshot every ${formatDuration(everyMs)}, and keeps the last ${counted(keep, 'such snapshot')}.`;
}
