import { Budget } from '../../runtime/budget.js';
import { sleep } from '../../runtime/clock.js';
import { isOutOfFiles } from '../../runtime/descriptors.js';
import { messageOf } from '../../runtime/errors.js';
import type { Folder } from '../../runtime/files.js';
import type { Runtime } from '../../runtime/runtime.js';
import { type Entry, keptIfUnflagged, type Location, type Mutation } from './entry.js';
import { Findings } from './findings.js';
import type { IndexStore } from './index-store.js';
import { Journal } from './journal.js';
import { Maintenance } from './maintenance.js';
import { requireOwnJournal } from './ownership.js';
import { replay, type Replayed } from './replay.js';
import { Segments } from './segments.js';
import { setAside } from './set-aside.js';
import { isOutOfSpace, SpaceGuard } from './space-guard.js';
import { type Recheck, type Survey, surveyAtStart } from './survey.js';
import { WatchedIndex } from './watched-index.js';

const MEND_RETRY_MS = 5000;

export interface EngineParts {
  storeId: string;
  folder: Folder;
  index: IndexStore;
  capacityBytes?: number | undefined;
  /** Runs once the files are known to be this store's, before any but the ballast is changed. It may be repeated. */
  onConfirmed?: () => Promise<void>;
}

/**
 * An ordered, durable map whose entries may carry a payload. A change is visible at once, and survives a crash once
 * `durable` has resolved. Changes survive in the order in which they were made. Keys that begin with `!` are reserved.
 *
 * `open` trusts no file. It reads the index and checks whose the files are, mends the index if it must, replays the
 * journal over it, and sets aside what it skips. Damage never refuses a start: it shows as `loss` or `incomplete`. Only
 * an index that the last process has sealed is read later, beside the work.
 * `Disk` then calls `maintain` regularly, which takes index checkpoints and compacts the journal.
 */
export class Engine {
  readonly storeId: string;
  readonly space: SpaceGuard;
  /** The files that hold journal bytes which a start has cut off or skipped. */
  setAside: string[] = [];
  readonly #runtime: Runtime;
  readonly #parts: EngineParts;
  readonly #segments: Segments;
  readonly #index: WatchedIndex;
  /** For the start, maintenance and mending the index, which must not overlap. */
  readonly #turns = new Budget(1);
  #mendFailure: string | null = null;
  #journal!: Journal;
  #findings!: Findings;
  #maintenance!: Maintenance;

  private constructor(runtime: Runtime, parts: EngineParts, segments: Segments, survey: Survey) {
    this.storeId = parts.storeId;
    this.#runtime = runtime;
    this.#parts = parts;
    this.#segments = segments;
    this.#index = new WatchedIndex(
      { ...parts, runtime, segments },
      survey,
      () => void this.#mendIndex().catch(runtime.crash),
    );
    this.space = new SpaceGuard(runtime, parts.folder, segments, parts.capacityBytes);
  }

  static async open(runtime: Runtime, parts: EngineParts): Promise<Engine> {
    const segments = await Segments.open(parts.folder);
    await requireOwnJournal(segments, parts.storeId);
    const survey = await surveyAtStart({ ...parts, segments });
    const engine = new Engine(runtime, parts, segments, survey);
    await engine.#turns.spend(1, () => engine.#start(survey));
    if (survey.recheck) void engine.#recheck(survey.recheck).catch(runtime.crash);
    else parts.index.seal();
    return engine;
  }

  /** Why the store may lack acknowledged changes that it cannot rebuild. It stays until `acceptLoss`. */
  get loss(): string | null {
    return this.#findings.cause('loss');
  }

  /** Why the store, which has all its payloads, must be refilled from other copies. It stays until `refilled`. */
  get incomplete(): string | null {
    return this.#findings.cause('incomplete');
  }

  /** Changes with each finding that makes the store incomplete. */
  get incompleteToken(): string {
    return this.#findings.token('incomplete');
  }

  /** What keeps the store from working as it should now. */
  get troubles(): string[] {
    const { damage } = this.#index;
    return [
      ...(this.#parts.folder.descriptors?.short ? ['the node is out of open files'] : []),
      ...(damage ? [`${damage}, and ${this.#mendFailure ?? 'the index is being mended'}`] : []),
      ...this.#maintenance.troubles,
    ];
  }

  markIncomplete(cause: string): void {
    this.#findings.raise('incomplete', cause);
  }

  /** Does nothing if there has been another finding since `token` was read. */
  async refilled(token: string): Promise<void> {
    if (token === this.incompleteToken) this.#findings.clear('incomplete');
    await this.durable();
  }

  /** If the disk has no room for an index checkpoint past the damage, the next start finds the loss again. */
  async acceptLoss(): Promise<void> {
    this.#findings.clear('loss');
    await this.#turns.spend(1, () => this.#maintenance.checkpoint());
    await this.durable();
  }

  /** Throws UNREACHABLE for as long as the answer depends on a bad entry, as `scan` does. */
  get(key: string): Entry | undefined {
    return this.#index.get(key);
  }

  /** Up to `limit` entries strictly between the two keys, beginning at `start`, which may be the higher one. */
  scan(start: string, end: string, limit: number): [string, Entry][] {
    return this.#index.scan(start, end, limit);
  }

  /** Changes made in one go are atomic, unless one of them brings a new payload. */
  set(key: string, value: unknown, payload: Buffer | Location | null = null): void {
    this.#change([key, { value, payload: Buffer.isBuffer(payload) ? this.#journal.addPayload(payload) : payload }]);
  }

  remove(key: string): void {
    this.#change([key, null]);
  }

  read(location: Location): Promise<Buffer> {
    return this.#journal.read(location);
  }

  durable(): Promise<void> {
    return this.#journal.durable();
  }

  /** One round of checkpointing the index and of giving space back. */
  maintain(): Promise<void> {
    return this.#turns.spend(1, () => this.#maintenance.round());
  }

  #change(mutation: Mutation): void {
    this.#journal.add(mutation);
    this.#index.apply(mutation);
  }

  /** Waits for no write to the journal, so that it ends on a full disk too. */
  async #start(survey: Survey): Promise<void> {
    const [runtime, segments, index, { space }] = [this.#runtime, this.#segments, this.#index, this];
    const { storeId, folder, onConfirmed } = this.#parts;
    await space.start();
    if (onConfirmed) await space.withRoom(onConfirmed);
    if (survey.damage) await space.withRoom(() => index.mend(survey));
    const { tail, loss, skipped, isSpoiled } = await replay(segments, storeId, index.checkpointed, (mutation) =>
      index.apply(mutation),
    );
    this.setAside = await setAside(runtime.log, folder, skipped);
    await segments.cut(tail);
    await space.measure();

    const journal = (this.#journal = new Journal(runtime, storeId, folder, segments, space, tail));
    const findings = (this.#findings = new Findings(runtime, this));
    this.#maintenance = new Maintenance({ runtime, storeId, segments, index, space, journal, findings, entries: this });
    if (loss) findings.raise('loss', loss);
    this.#keepWhatIsLeft(loss !== null, isSpoiled);
  }

  /**
   * Drops the payloads that are gone with the whole or the end of their segment, so that a refill brings them again.
   * After a gap in the journal, any blob may also have missed its Keep, and must not be collected for that.
   */
  #keepWhatIsLeft(afterGap: boolean, isSpoiled: Replayed['isSpoiled']): void {
    const { live } = this.#index;
    const sizeOf = (segment: number): number => this.#segments.sizes.get(segment) ?? 0;
    const isShort = (segment: number): boolean =>
      segment < this.#journal.segment && sizeOf(segment) < live.endOf(segment);
    const short = new Set(live.segments.filter(isShort));
    if (short.size === 0 && !afterGap) return;
    let raised = afterGap;
    for (const page of this.#index.pages()) {
      for (const [key, entry] of page) {
        if (!entry.payload) continue;
        const [segment, offset, sizeBytes] = entry.payload;
        if ((short.has(segment) && offset + sizeBytes > sizeOf(segment)) || isSpoiled(entry.payload)) {
          if (!raised)
            this.#findings.raise(
              'loss',
              `journal segment ${segment} is ${sizeOf(segment) > 0 ? 'cut short' : 'missing'}`,
            );
          raised = true;
          this.set(key, entry.value);
        } else if (afterGap && keptIfUnflagged(entry) !== entry) this.#change([key, keptIfUnflagged(entry)]);
      }
    }
    this.#maintenance.checkpointDue ||= raised;
  }

  async #recheck(recheck: Recheck): Promise<void> {
    const seal = (): void => this.#parts.index.seal();
    // A process that stops by itself was not crashed by the file.
    this.#runtime.signal.addEventListener('abort', seal);
    if (!(await this.#index.recheck(recheck))) return;
    this.#keepWhatIsLeft(false, () => false);
    seal();
  }

  /** Mending has a loop of its own, since the caller of `maintain` may be stuck on the bad entry. */
  async #mendIndex(): Promise<void> {
    const { clock, signal, log } = this.#runtime;
    log.error({ cause: this.#index.damage }, 'the index is damaged, and is being mended');
    while (this.#index.damage && !signal.aborted) {
      try {
        await this.#turns.spend(1, () => this.#index.mend());
        this.#mendFailure = null;
        this.#findings.load();
        this.#findings.repeat();
        this.#keepWhatIsLeft(false, () => false);
        this.#parts.index.seal();
      } catch (error) {
        if (!isOutOfSpace(error) && !isOutOfFiles(error)) throw error;
        this.#mendFailure = `the index cannot be mended: ${messageOf(error)}`;
        await sleep(clock, MEND_RETRY_MS, signal);
      }
    }
  }
}
