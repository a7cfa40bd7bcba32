import type { Runtime } from '../../runtime/runtime.js';
import { type Entry, kept, keptIfUnflagged, type Mutation } from './entry.js';
import { findingEntry } from './findings.js';
import type { IndexEntries } from './index-store.js';
import { decodeRecords } from './journal-record.js';
import { CHECKPOINT_ENTRIES, LayeredIndex } from './layered-index.js';
import { LIVE_PREFIX, LiveBytes } from './live-bytes.js';
import { checkpointEntries, type StoreFiles, type Survey } from './survey.js';

/** The segments up to the checkpoint that are read even if all their payloads are accounted for. */
const RECENT_SEGMENTS = 4;

export type IndexSource = StoreFiles & { runtime: Runtime };

/**
 * Fills a new index with what a damaged one should hold as of its checkpoint: first its sound entries, then what the
 * journal has of the others. The journal is read backwards, so the first word on a key is its last. That word is exact
 * until a segment or record is skipped. From there on only payloads are taken back, flagged so that none is collected.
 */
export class IndexMender {
  readonly live = new LiveBytes();
  #fresh!: LayeredIndex;
  readonly #removed = new Set<string>();
  /** The live bytes that no exact entry accounts for, by segment. Infinity where the count itself is lost. */
  readonly #lacking = new Map<number, number>();
  #exact = true;

  constructor(
    private readonly source: IndexSource,
    private readonly survey: Survey,
  ) {}

  async fill(fresh: IndexEntries): Promise<void> {
    this.#fresh = new LayeredIndex(fresh);
    const { runtime, storeId, index, segments } = this.source;
    const { damage, checkpoint } = this.survey;
    if (damage?.entries !== 'useless') {
      await index.inspect((entries) => {
        for (const [key, entry] of entries)
          this.#add(key, damage?.entries === 'doubtful' ? keptIfUnflagged(entry) : entry);
        return this.#storeIfLarge();
      });
    }
    const findings: Mutation[] = [];
    // A new store has no index yet, and nothing to lose.
    if (damage && damage.entries !== 'whole' && segments.sizes.size > 0) {
      const loss = await this.#takeBack();
      findings.push(findingEntry(runtime, 'incomplete', damage.cause));
      if (loss) findings.push(findingEntry(runtime, 'loss', `${damage.cause}, and ${loss}`));
    }
    const counts = this.live.changes();
    await this.#fresh.store([...counts, ...findings, ...checkpointEntries(storeId, checkpoint)]);
    this.live.recorded(counts);
  }

  /** Returns why some live payload cannot be accounted for, if so. */
  async #takeBack(): Promise<string | null> {
    const { checkpoint, recorded, damage } = this.survey;
    const covered = [...this.source.segments.sizes.keys()].filter((segment) => segment <= checkpoint.segment).reverse();
    const countOf = (segment: number): number =>
      (damage?.entries === 'useless' ? undefined : recorded.get(segment)) ?? Infinity;
    for (const segment of covered) this.#lacking.set(segment, countOf(segment) - this.live.of(segment));

    let loss: string | null = null;
    let expected = checkpoint.segment - Number(checkpoint.offset === 0);
    for (const segment of covered.filter((candidate) => candidate <= expected)) {
      if (segment <= checkpoint.segment - RECENT_SEGMENTS && this.#lacks(segment) <= 0) continue;
      this.#exact &&= segment === expected;
      expected = segment - 1;
      const isWhole = await this.#readBackwards(segment);
      const isShort = Number.isFinite(countOf(segment)) && this.live.of(segment) < countOf(segment);
      if (isShort || (!isWhole && this.#lacks(segment) > 0))
        loss ??= `journal segment ${segment} is unreadable in part`;
      await this.#storeIfLarge();
    }
    return loss;
  }

  /** Returns whether all of the segment, up to the checkpoint, could be read. */
  async #readBackwards(segment: number): Promise<boolean> {
    const { checkpoint } = this.survey;
    const bytes = await this.source.segments.readAll(segment);
    const limit = segment === checkpoint.segment ? checkpoint.offset : bytes.length;
    const records = [...decodeRecords(this.source.storeId, segment, bytes.subarray(0, limit), 0)];
    let [expected, isWhole] = [limit, limit > 0];
    for (const { offset, end, mutations } of records.reverse()) {
      isWhole &&= end === expected;
      this.#exact &&= isWhole;
      expected = offset;
      for (const mutation of mutations.reverse()) this.#consider(mutation);
    }
    isWhole &&= expected === 0;
    this.#exact &&= isWhole;
    return isWhole;
  }

  #consider([key, entry]: Mutation): void {
    if (this.#removed.has(key) || this.#fresh.get(key)) return;
    const [segment = 0, , sizeBytes = 0] = entry?.payload ?? [];
    if (!entry) this.#removed.add(key);
    else if (this.#exact) {
      this.#add(key, entry);
      this.#lacking.set(segment, this.#lacks(segment) - sizeBytes);
    } else if (entry.payload && sizeBytes <= this.#lacks(segment)) this.#add(key, kept(entry));
  }

  #lacks(segment: number): number {
    return this.#lacking.get(segment) ?? 0;
  }

  #add(key: string, entry: Entry): void {
    if (key.startsWith(LIVE_PREFIX)) return;
    this.live.replace(this.#fresh.get(key), entry);
    this.#fresh.apply([key, entry]);
  }

  async #storeIfLarge(): Promise<void> {
    if (this.#fresh.recentCount >= CHECKPOINT_ENTRIES) await this.#fresh.store([]);
  }
}
