import { bucketKind } from '../buckets/kind.js';
import type { Settings } from '../config/settings.js';
import type { TabletKinds } from '../tablets/kind.js';
import { volumeKind } from '../volumes/kind.js';

/** The kinds of tablets that a node runs beside the catalog. Buckets come last, as they recognise any log. */
export function tabletKinds(settings: Settings): TabletKinds {
  return { volume: volumeKind, bucket: bucketKind(settings) };
}
