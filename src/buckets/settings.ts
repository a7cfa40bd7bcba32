import type { LockMode, Tags, Version } from './objects.js';

const DAY_MS = 86_400_000;

export interface CorsRule {
  id?: string | undefined;
  origins: string[];
  methods: string[];
  headers: string[];
  exposed: string[];
  maxAgeSeconds?: number | undefined;
}

export interface LifecycleRule {
  id: string;
  enabled: boolean;
  prefix: string;
  /** The prefix was given without a filter, and is shown so. */
  isBare?: boolean;
  tags: Tags;
  aboveBytes?: number | undefined;
  belowBytes?: number | undefined;
  /** The current version expires after so many days, or at this time. */
  days?: number | undefined;
  dateMs?: number | undefined;
  /** A delete marker goes once it is its key's only version. */
  loneMarkers?: boolean | undefined;
  /** A version goes so many days after it was replaced, unless it is among the newest that are kept. */
  olderDays?: number | undefined;
  olderKept?: number | undefined;
  abortDays?: number | undefined;
}

/** Bounds all versions and parts together. */
export interface Quota {
  bytes: number | null;
  objects: number | null;
}

export interface DefaultRetention {
  mode: LockMode;
  count: number;
  unit: 'Days' | 'Years';
}

/** What a bucket's owner has set. Null is the same as never set. */
export interface BucketSettings {
  versioning?: 'Enabled' | 'Suspended';
  lock?: { retention: DefaultRetention | null };
  lifecycle?: LifecycleRule[] | null;
  cors?: CorsRule[] | null;
  tags?: Tags | null;
  quota?: Quota | null;
}

export function retainedUntil({ count, unit }: DefaultRetention, nowMs: number): number {
  const date = new Date(nowMs);
  return unit === 'Days' ? nowMs + count * DAY_MS : date.setUTCFullYear(date.getUTCFullYear() + count);
}

export const dayOf = (timeMs: number): number => Math.floor(timeMs / DAY_MS);

/** As in S3, the days end at the next midnight, UTC. */
export const afterDays = (fromMs: number, days: number | undefined): number =>
  days === undefined ? Infinity : (Math.ceil(fromMs / DAY_MS) + days) * DAY_MS;

export function rulesFor(
  { lifecycle }: BucketSettings,
  key: string,
  { sizeBytes, tags = [] }: Pick<Version, 'sizeBytes' | 'tags'>,
): LifecycleRule[] {
  return (lifecycle ?? []).filter(
    (rule) =>
      rule.enabled &&
      key.startsWith(rule.prefix) &&
      sizeBytes > (rule.aboveBytes ?? -1) &&
      sizeBytes < (rule.belowBytes ?? Infinity) &&
      rule.tags.every(([name, value]) => tags.some((tag) => tag[0] === name && tag[1] === value)),
  );
}

export interface Expiry {
  atMs: number;
  rule: string;
}

/** When a key's current version expires. */
export function expiryOf(settings: BucketSettings, key: string, version: Version): Expiry | undefined {
  if (!settings.lifecycle) return undefined;
  return rulesFor(settings, key, version)
    .map(({ id, dateMs, days }) => ({ atMs: dateMs ?? afterDays(version.modifiedMs, days), rule: id }))
    .filter(({ atMs }) => atMs < Infinity)
    .sort((left, right) => left.atMs - right.atMs)[0];
}
