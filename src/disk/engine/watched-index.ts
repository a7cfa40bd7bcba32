import { hasCode, messageOf } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import type { Entry, JournalPosition, Mutation } from './entry.js';
import { IndexMender, type IndexSource } from './index-mender.js';
import { LayeredIndex } from './layered-index.js';
import type { LiveBytes } from './live-bytes.js';
import { checkpointEntries, type Recheck, type Survey, surveyIndex } from './survey.js';

const PAGE_ENTRIES = 4096;

/**
 * The index with its live bytes and its checkpoint, watched for damage. A read that meets a bad entry fails and sets
 * `damage`, since no answer could be trusted. Other reads and all changes go on until `mend` swaps in a new file.
 */
export class WatchedIndex {
  damage: string | null = null;
  /** Too high for some segments while there is `damage`. */
  live: LiveBytes;
  checkpointed: JournalPosition;
  readonly #layers: LayeredIndex;

  constructor(
    private readonly source: IndexSource,
    survey: Survey,
    private readonly onDamage: () => void,
  ) {
    this.#layers = new LayeredIndex(source.index);
    this.live = survey.live;
    this.checkpointed = survey.checkpoint;
  }

  get recentCount(): number {
    return this.#layers.recentCount;
  }

  get(key: string): Entry | undefined {
    try {
      return this.#layers.get(key);
    } catch (error) {
      throw this.#note(error);
    }
  }

  scan(start: string, end: string, limit: number): [string, Entry][] {
    try {
      return this.#layers.scan(start, end, limit);
    } catch (error) {
      throw this.#note(error);
    }
  }

  /** All entries. Each page is read when it is asked for, so the caller may wait and make changes in between. */
  *pages(): Generator<[string, Entry][]> {
    for (let after: string | undefined = ' '; after !== undefined;) {
      const page = this.scan(after, '\x7f', PAGE_ENTRIES);
      yield page;
      after = page.at(-1)?.[0];
    }
  }

  apply(mutation: Mutation): void {
    let before: Entry | undefined;
    try {
      before = this.#layers.get(mutation[0]);
    } catch (error) {
      this.#note(error);
    }
    this.live.replace(before, mutation[1]);
    this.#layers.apply(mutation);
  }

  /** Stores the changes made until now, which end at `position`, once `journaled` says that they are durable. */
  async checkpoint(position: JournalPosition, journaled: Promise<void>): Promise<void> {
    const counts = this.live.changes();
    await this.#layers
      .store([...counts, ...checkpointEntries(this.source.storeId, position)], journaled)
      .catch((error: unknown) => {
        throw this.#note(error);
      });
    this.live.recorded(counts);
    this.checkpointed = position;
  }

  /** Rewrites the stored layer as of its checkpoint. No checkpoint may run meanwhile, and no segment may go. */
  async mend(known?: Survey): Promise<void> {
    const { source } = this;
    const survey = known ?? (await this.#surveyAgain());
    const mender = new IndexMender(source, survey);
    await source.index.replace(
      (fresh) => mender.fill(fresh),
      () => {
        this.live = mender.live;
        for (const [key, entry] of this.#layers.recent) this.live.replace(source.index.get(key), entry);
        this.damage = null;
      },
    );
  }

  /** Ends the survey of a sealed index, while that is in use. Returns whether it is sound. */
  async recheck(recheck: Recheck): Promise<boolean> {
    const [{ clock, signal }, { live }] = [this.source.runtime, this];
    const isMoot = (): boolean => signal.aborted || this.damage !== null || this.live !== live;
    const found = await recheck(async () => {
      if (isMoot()) throw new Fault('STOPPED', 'the index is being replaced');
      await new Promise<void>((resolve) => clock.defer(resolve));
    }).catch((error: unknown) => {
      if (!isMoot()) throw error;
    });
    if (!found || isMoot()) return false;
    if (found.damage) this.#note(new Fault('CORRUPT', found.damage.cause));
    else live.complete(found.live);
    return !found.damage;
  }

  async #surveyAgain(): Promise<Survey> {
    const survey = await surveyIndex(this.source);
    const checkpoint = this.checkpointed;
    if (survey.checkpoint.segment === checkpoint.segment && survey.checkpoint.offset === checkpoint.offset)
      return survey;
    return { ...survey, checkpoint, damage: { cause: 'the index has lost its checkpoint', entries: 'useless' } };
  }

  /** Returns the fault to answer with, and throws any error that is not damage. */
  #note(error: unknown): Fault {
    if (!hasCode(error, 'CORRUPT')) throw error;
    const isNew = this.damage === null;
    this.damage = messageOf(error);
    if (isNew) this.onDamage();
    return new Fault('UNREACHABLE', `${this.damage}, and the index is being mended`);
  }
}
