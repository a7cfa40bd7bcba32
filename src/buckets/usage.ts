import { decode, decodeVersion, isCurrent, KIND } from './entries.js';
import { weightOf } from './index/page.js';
import type { Multipart, Version } from './objects.js';
import type { Quota } from './settings.js';

/** In the order in which the log has their changes. */
const COUNTERS = [
  /** Current versions that are not delete markers. */
  'objects',
  /** All versions, delete markers too. */
  'versions',
  'bytes',
  /** Of the entries in the index. */
  'weight',
  /** These are about multipart uploads that are under way. */
  'multiparts',
  'parts',
  'partBytes',
  'garbage',
  /** How often a locked version has been written. It never falls. */
  'lockings',
] as const;

/** The sums over a bucket's entries. */
export type Usage = Record<(typeof COUNTERS)[number], number>;

export const noUsage = (): Usage => ({
  objects: 0,
  versions: 0,
  bytes: 0,
  weight: 0,
  multiparts: 0,
  parts: 0,
  partBytes: 0,
  garbage: 0,
  lockings: 0,
});

export const packUsage = (usage: Usage): number[] => COUNTERS.map((name) => usage[name]);

export function addUsage(usage: Usage, packed: number[], sign: 1 | -1): void {
  for (const [index, name] of COUNTERS.entries()) usage[name] += sign * (packed[index] ?? 0);
}

/** Adds an entry, or takes it away. `version` spares decoding it. */
export function countEntry(usage: Usage, name: string, value: string, sign: 1 | -1, version?: Version): void {
  usage.weight += sign * weightOf(name, value);
  if (name.startsWith(KIND.version)) {
    const { sizeBytes, marker, held, retention } = version ?? decodeVersion(value);
    usage.versions += sign;
    usage.bytes += sign * sizeBytes;
    if (isCurrent(name) && !marker) usage.objects += sign;
    if (sign > 0 && (held || retention)) usage.lockings += 1;
  } else if (name.startsWith(KIND.multipart)) {
    const { count, sizeBytes } = decode<Multipart>(value);
    usage.multiparts += sign;
    usage.parts += sign * count;
    usage.partBytes += sign * sizeBytes;
  } else if (name.startsWith(KIND.garbage)) usage.garbage += sign;
}

/** Whether a change adds to something that then passes the quota. Empty objects count by their entries' weight. */
export function exceeds({ bytes, objects }: Quota, usages: Usage[], change: Usage): boolean {
  const passes = (most: number | null, measure: (usage: Usage) => number): boolean =>
    most !== null && measure(change) > 0 && usages.reduce((total, one) => total + measure(one), measure(change)) > most;
  return (
    passes(bytes, (usage) => usage.bytes + usage.partBytes) ||
    passes(bytes, (usage) => (change.versions + change.parts + change.multiparts > 0 ? usage.weight : 0)) ||
    passes(objects, (usage) => usage.versions + usage.parts + usage.multiparts)
  );
}
