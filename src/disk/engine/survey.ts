import { hasCode } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import { ignore } from '../../runtime/tasks.js';
import type { Entry, JournalPosition, Mutation } from './entry.js';
import type { IndexDamage, IndexStore, Inspection } from './index-store.js';
import { decodeRecords } from './journal-record.js';
import { LIVE_PREFIX, LiveBytes, segmentCountedBy } from './live-bytes.js';
import { foreignFile } from './ownership.js';
import type { Segments } from './segments.js';

const CHECKPOINT_KEY = '!checkpoint';
/** The index's header: its store, and a second copy of the checkpoint. Format 1 has none. */
const OWNER_KEY = '!owner';
/** Journaled after each index checkpoint and before any segment goes, so the journal knows an index that is too old. */
export const CHECKPOINTED_KEY = '!checkpointed';
const RESERVED_KEYS = ['!', '"'] as const;
const JOURNAL_START: JournalPosition = { segment: 1, offset: 0 };
/** How many of the newest segments are searched for the last checkpoint. */
const SEARCHED_SEGMENTS = 64;
/** An index that is further behind is held against the journal's last checkpoint. */
const USUAL_LAG_SEGMENTS = 8;

export function checkpointEntries(storeId: string, checkpoint: JournalPosition): Mutation[] {
  return [
    [CHECKPOINT_KEY, { value: checkpoint, payload: null }],
    [OWNER_KEY, { value: { storeId, checkpoint }, payload: null }],
  ];
}

export interface StoreFiles {
  storeId: string;
  segments: Segments;
  index: IndexStore;
}

/** What the stored index holds, and how far that can be trusted. */
export interface Survey {
  checkpoint: JournalPosition;
  /** Counted from its sound entries. */
  live: LiveBytes;
  /** The live bytes that its checkpoint recorded, by segment. */
  recorded: Map<number, number>;
  /** With `useless`, its entries belong to no known point of the journal. */
  damage: IndexDamage | { cause: string; entries: 'useless' } | null;
}

/** Sums up the entries of an index. */
class Census {
  readonly live = new LiveBytes();
  readonly recorded = new Map<number, number>();
  readonly header: { storeId?: string; checkpoint?: JournalPosition } = {};

  add(entries: Iterable<[string, Entry]>): void {
    for (const [key, entry] of entries) {
      if (entry.payload) this.live.replace(undefined, entry);
      else if (key.startsWith(LIVE_PREFIX)) this.recorded.set(segmentCountedBy(key), entry.value as number);
      else if (key === CHECKPOINT_KEY) this.header.checkpoint = entry.value as JournalPosition;
      else if (key === OWNER_KEY) Object.assign(this.header, entry.value);
    }
  }

  /** `found` is what the inspection has said. */
  damage(found: IndexDamage | null): IndexDamage | null {
    const { live, recorded } = this;
    const addsUp = [...live.segments, ...recorded.keys()].every(
      (segment) => live.of(segment) === recorded.get(segment),
    );
    if (addsUp || (found && found.entries !== 'whole')) return found;
    return { cause: "the index's entries do not add up to its live bytes", entries: 'doubtful' };
  }
}

/** The rest of the survey of a sealed index. It calls `pace` between pages. */
export type Recheck = (pace: () => Promise<void>) => Promise<{ damage: IndexDamage | null; live: LiveBytes }>;

const recheckOf =
  (inspect: Inspection): Recheck =>
  async (pace) => {
    const census = new Census();
    const found = await inspect((entries) => {
      census.add(entries);
      return pace();
    });
    return { damage: census.damage(found), live: census.live };
  };

/** Like `surveyIndex`, but of a sealed index it reads only the header and the live bytes, and leaves a `recheck`. */
export async function surveyAtStart(files: StoreFiles): Promise<Survey & { recheck?: Recheck }> {
  const inspect = await files.index.resume();
  if (!inspect) return surveyIndex(files);
  const [census, recheck] = [new Census(), recheckOf(inspect)];
  try {
    census.add(files.index.scan(...RESERVED_KEYS));
    census.live.assume(census.recorded);
    const survey = await judge(files, census, null);
    if (!survey.damage) return { ...survey, recheck };
  } catch (error) {
    if (!hasCode(error, 'CORRUPT')) throw error;
  }
  await recheck(() => Promise.reject(new Fault('STOPPED', 'it is read in full instead'))).catch(ignore);
  return surveyIndex(files);
}

/** Reads the whole index, and holds it against the journal. It changes nothing, and refuses another store's index. */
export async function surveyIndex(files: StoreFiles): Promise<Survey> {
  const census = new Census();
  return judge(files, census, await files.index.inspect((entries) => census.add(entries)));
}

async function judge({ segments, storeId }: StoreFiles, census: Census, damage: IndexDamage | null): Promise<Survey> {
  const { live, recorded, header } = census;
  live.recorded(live.changes());
  const { checkpoint = JOURNAL_START } = header;
  const isOwn = header.storeId ? header.storeId === storeId : await liesBetweenRecords(segments, storeId, checkpoint);
  if (!isOwn) throw foreignFile('index.mdb');

  const survey = { checkpoint, live, recorded };
  const behind = [...segments.sizes.keys()].filter((segment) => segment >= checkpoint.segment);
  const isUnbroken = behind.every((segment, rank) => segment === checkpoint.segment + rank);
  if (!header.checkpoint || !isUnbroken || behind.length > USUAL_LAG_SEGMENTS) {
    const last = await lastCheckpoint(segments, storeId);
    if ((damage && !header.checkpoint) || (last && last.segment > checkpoint.segment)) {
      const cause = damage?.cause ?? 'the index is older than the journal says';
      const from = last ?? { segment: behind.at(-1) ?? 1, offset: 0 };
      return { ...survey, checkpoint: from, damage: { cause, entries: 'useless' } };
    }
  }
  return { ...survey, damage: census.damage(damage) };
}

/** Whether a position lies between this store's records. Nothing else shows whose an index of format 1 is. */
async function liesBetweenRecords(segments: Segments, storeId: string, at: JournalPosition): Promise<boolean> {
  if (at.offset === 0 || !segments.sizes.has(at.segment)) return true;
  const records = [...decodeRecords(storeId, at.segment, await segments.readAll(at.segment), 0)];
  return !records.some(({ offset, end }) => offset < at.offset && at.offset < end);
}

async function lastCheckpoint(segments: Segments, storeId: string): Promise<JournalPosition | null> {
  for (const segment of [...segments.sizes.keys()].slice(-SEARCHED_SEGMENTS).reverse()) {
    const mutations = [...decodeRecords(storeId, segment, await segments.readAll(segment), 0)].flatMap(
      (record) => record.mutations,
    );
    const found = mutations.findLast(([key]) => key === CHECKPOINTED_KEY)?.[1];
    if (found) return found.value as JournalPosition;
  }
  return null;
}
