import type { Settings } from '../config/settings.js';
import type { TabletKind } from '../tablets/kind.js';
import { BucketMachine } from './machine.js';
import { salvageBucket } from './salvage.js';
import { startBucket } from './tablet.js';

export function bucketKind(settings: Settings): TabletKind {
  return {
    start: (context) => startBucket(context, settings),
    salvage: salvageBucket,
    newStandby: () => new BucketMachine(),
    // A bucket's log may hold no command at all, so any log can be a bucket's.
    recognise: () => ({ sizeBytes: 0 }),
  };
}
