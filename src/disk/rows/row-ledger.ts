import type { Clock } from '../../runtime/clock.js';
import { ignore } from '../../runtime/tasks.js';
import { END } from '../blob-id.js';
import type { Engine } from '../engine/engine.js';

/** A key is this and the file's name. */
const ROW = '!row/';
/** The store's stamp, which must outlive the row that has it. */
const STAMP_KEY = '!stamp';
const RECORD_EVERY_MS = 1000;
/** A row that is synced again after this long costs one more write to the journal. */
const ACTIVE_MS = 30_000;

/** What a row's file is known to hold durably. A file with less is not that row's replica any more. */
export interface RowRecord {
  /** 0 for a file of format 1 that has no header yet. */
  stamp: number;
  lengthBytes: number;
  /** Its header may have a later stamp, so a start must read it. */
  active: boolean;
}

/**
 * Keeps the rows' records in the engine, and the store's stamp: a count of row syncs, each of which writes its number
 * into its row's header. A stamp counts only once its row is durably marked active, or the stamp itself is in the
 * journal. So a start finds the highest among the records and the headers of the active rows.
 */
export class RowLedger {
  readonly records = new Map<string, RowRecord>();
  /** The highest stamp that is durable. */
  stamp: number;
  #issued: number;
  /** For each active row: its last sync, and when its mark is durable. */
  readonly #active = new Map<string, { usedMs: number; marked: Promise<void> }>();
  readonly #changed = new Set<string>();
  #recordedMs = -Infinity;
  #finding: string;

  constructor(
    private readonly clock: Clock,
    private readonly engine: Engine,
  ) {
    this.stamp = (engine.get(STAMP_KEY)?.value as number | undefined) ?? 0;
    for (const [key, { value }] of engine.scan(ROW, ROW + END, Infinity)) {
      const [name, record] = [key.slice(ROW.length), value as RowRecord];
      this.records.set(name, record);
      this.stamp = Math.max(this.stamp, record.stamp);
      if (record.active) this.#active.set(name, { usedMs: clock.monotonicMs(), marked: Promise.resolve() });
    }
    this.#issued = this.stamp;
    this.#finding = engine.incompleteToken;
  }

  nextStamp(): number {
    return ++this.#issued;
  }

  /** Resolves once a start would read the row's header. */
  activate(name: string): Promise<void> {
    const state = this.#active.get(name) ?? { usedMs: 0, marked: this.#write(name, { active: true }) };
    state.usedMs = this.clock.monotonicMs();
    this.#active.set(name, state);
    return state.marked;
  }

  /** For what an active row's file now holds durably. It is recorded later. */
  synced(name: string, stamp: number, lengthBytes: number): void {
    this.#count(stamp);
    this.records.set(name, { stamp, lengthBytes, active: true });
    this.#changed.add(name);
  }

  /** Like `synced`, but for any row, and recorded at once. */
  async record(name: string, stamp: number, lengthBytes: number): Promise<void> {
    this.#issued = Math.max(this.#issued, stamp);
    await this.#write(name, { stamp, lengthBytes, active: this.#active.has(name) });
    this.#count(stamp);
  }

  /**
   * For a header that is ahead of its record. It waits for no journal, and counts at once if each start would read it.
   */
  found(name: string, stamp: number, lengthBytes: number): void {
    if (this.records.get(name)?.active ?? true) this.#count(stamp);
    this.record(name, stamp, lengthBytes).catch(ignore);
  }

  /** Makes a stamp durable that no header could take. */
  async secure(stamp: number): Promise<void> {
    this.engine.set(STAMP_KEY, this.#issued);
    await this.engine.durable();
    this.#count(stamp);
  }

  /** Comes before the rows' files go, so that they are not missed, and their stamps not lost. */
  async forget(names: string[]): Promise<void> {
    for (const name of names) {
      this.engine.remove(ROW + name);
      for (const collection of [this.records, this.#active, this.#changed]) collection.delete(name);
    }
    await this.secure(this.stamp);
  }

  /** Records what has changed, at most once a second, and takes the mark off rows that have come to rest. */
  recordChanges(isSyncing: (name: string) => boolean): void {
    const nowMs = this.clock.monotonicMs();
    if (nowMs - this.#recordedMs < RECORD_EVERY_MS) return;
    this.#recordedMs = nowMs;
    for (const [name, { usedMs }] of this.#active) {
      if (nowMs - usedMs < ACTIVE_MS || isSyncing(name)) continue;
      this.#active.delete(name);
      this.#changed.add(name);
    }
    // An index that was mended meanwhile may have lost any record.
    const isDoubtful = this.#finding !== this.engine.incompleteToken && this.stamp > 0;
    this.#finding = this.engine.incompleteToken;
    if (isDoubtful) this.engine.set(STAMP_KEY, this.#issued);
    for (const name of isDoubtful ? this.records.keys() : this.#changed)
      void this.#write(name, { active: this.#active.has(name) });
    this.#changed.clear();
  }

  #count(stamp: number): void {
    this.stamp = Math.max(this.stamp, stamp);
    this.#issued = Math.max(this.#issued, stamp);
  }

  #write(name: string, change: Partial<RowRecord>): Promise<void> {
    const record = { stamp: 0, lengthBytes: 0, active: false, ...this.records.get(name), ...change };
    this.records.set(name, record);
    this.engine.set(ROW + name, record);
    return this.engine.durable();
  }
}
