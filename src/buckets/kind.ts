import type { Settings } from '../config/settings.js';
import type { TabletKind } from '../tablets/kind.js';
import { IndexMemory } from './index/memory.js';
import { salvageBucket } from './tablet/salvage.js';
import { startBucket } from './tablet/tablet.js';

export function bucketKind(settings: Settings): TabletKind {
  const memory = new IndexMemory(settings.indexCache);
  return {
    start: (context) => startBucket(context, settings, memory),
    salvage: (context, forReal) => salvageBucket(context, forReal, memory),
    // A bucket's log may hold no command at all, so any log can be a bucket's.
    recognise: () => ({ sizeBytes: 0 }),
  };
}
