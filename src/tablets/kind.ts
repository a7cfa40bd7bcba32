import type { Losses } from './log/losses.js';
import type { TabletContext } from './log/tablet-log.js';
import type { TabletRecord } from './tablet.js';

/** A tablet that serves, as its host sees it. */
export interface RunningTablet {
  api: object;
  log: { generation: number; stuck: string | null; losses: Losses; confirm(): Promise<void> };
  /** What cannot be read, for a kind whose data lies outside its blobs. */
  lost?: () => string[];
  /** Why the space that is the kind's own to free is not being given back. */
  stuck?: () => string | null;
  /** The nodes that have missed writes to the data outside the blobs. */
  lagging?: () => string[];
  /** The fields that the kind adds to the tablet's report. */
  describe?: (record: TabletRecord) => object;
  /** Whether the tablet has deleted itself, and only waits to be taken from the catalog. */
  isClosed?: () => boolean;
  /** Whether the tablet has work for the controller. */
  hasChores?: () => boolean;
  /** Whether a salvage would help although the tablet runs. */
  needsSalvage?: () => boolean | Promise<boolean>;
}

/** All that the tablet machinery needs to know of one kind of tablet. */
export interface TabletKind {
  start(context: TabletContext): Promise<RunningTablet>;
  /** Returns what may be lost. Without `forReal` nothing changes. */
  salvage(context: TabletContext, forReal: boolean): Promise<string[]>;
  /** Tells from the names of a lost tablet's logged commands whether it is of this kind, and what size to give it. */
  recognise?: (commands: string[]) => { sizeBytes: number } | null;
}

/** By the name that the catalog stores. A lost tablet is taken for the first kind that recognises it. */
export type TabletKinds = Readonly<Record<string, TabletKind>>;
