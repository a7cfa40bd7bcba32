import type { TabletReport } from '../tablets/host.js';

/** What `status` says about one tablet. */
export function tabletProblems({ name, damage, volume }: TabletReport): string[] {
  return [
    ...(volume?.alert ? [`In volume ${volume.name}, ${volume.alert}.`] : []),
    ...(damage ? [`The tablet of ${name} is stopped: ${damage}.`] : []),
  ];
}
