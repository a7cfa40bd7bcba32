import { isFault } from '../../runtime/fault.js';
import type { Folder } from '../../runtime/files.js';
import type { Runtime } from '../../runtime/runtime.js';
import { KiB, MiB } from '../../runtime/units.js';
import { type Entry, intactSlice, type JournalPosition, type Location, type Mutation } from './entry.js';
import { Findings } from './findings.js';
import type { IndexStore } from './index-store.js';
import { Journal } from './journal.js';
import { decodeRecords } from './journal-record.js';
import { LayeredIndex } from './layered-index.js';
import { requireOwnJournal } from './ownership.js';
import { replay } from './replay.js';
import { Segments } from './segments.js';
import { isOutOfSpace, SpaceGuard } from './space-guard.js';

const CHECKPOINT_KEY = '!checkpoint';
const LIVE_PREFIX = '!live';
/** These two bound the memory of the recent index, and the replay at a start. */
const CHECKPOINT_ENTRIES = 8192;
const CHECKPOINT_SEGMENTS = 4;
/** A generous guess at what one changed entry makes LMDB write. */
const INDEX_BYTES_PER_ENTRY = 256;
const LEAST_GARBAGE_BYTES = 256 * KiB;
const COMPACTION_BYTES_PER_ROUND = 64 * MiB;

export interface EngineParts {
  storeId: string;
  folder: Folder;
  index: IndexStore;
  capacityBytes?: number | undefined;
  /** Runs once the files are known to be this store's, before any is changed. */
  onConfirmed?: () => Promise<void>;
}

/**
 * An ordered, durable map whose entries may carry a payload. A change is visible at once, and survives a crash once
 * `durable` has resolved. Changes survive in the order in which they were made.
 */
export class Engine {
  readonly space: SpaceGuard;
  readonly #runtime: Runtime;
  readonly #parts: EngineParts;
  readonly #segments: Segments;
  readonly #index: LayeredIndex;
  /** The payload bytes that the index points at, by segment. */
  readonly #liveBytes = new Map<number, number>();
  /** Segments whose live payloads could not all be read. They stay until those are deleted or mended. */
  readonly #unmovable = new Set<number>();
  #checkpointed: JournalPosition;
  #journal!: Journal;
  #findings!: Findings;
  readonly troubles: string[] = [];
  readonly setAside: string[] = [];

  private constructor(runtime: Runtime, parts: EngineParts, segments: Segments) {
    this.#runtime = runtime;
    this.#parts = parts;
    this.#segments = segments;
    this.#index = new LayeredIndex(parts.index);
    this.space = new SpaceGuard(runtime, parts.folder, segments, parts.capacityBytes);
    this.#checkpointed = (parts.index.get(CHECKPOINT_KEY)?.value as JournalPosition | undefined) ?? {
      segment: 1,
      offset: 0,
    };
    for (const [key, { value }] of parts.index.scan(LIVE_PREFIX, `${LIVE_PREFIX}~`)) {
      this.#liveBytes.set(Number(key.slice(LIVE_PREFIX.length)), value as number);
    }
  }

  static async open(runtime: Runtime, parts: EngineParts): Promise<Engine> {
    const segments = await Segments.open(parts.folder);
    await requireOwnJournal(segments, parts.storeId);
    await parts.onConfirmed?.();
    const engine = new Engine(runtime, parts, segments);
    const tail = await replay(segments, parts.storeId, engine.#checkpointed, (mutation) => engine.#apply(mutation));
    await parts.folder.sync();
    await engine.space.start();
    engine.#journal = new Journal(runtime, parts.storeId, parts.folder, segments, engine.space, tail);
    engine.#findings = new Findings(runtime, engine);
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

  markIncomplete(cause: string): void {
    this.#findings.raise('incomplete', cause);
  }

  /** Does nothing if there has been another finding since `token` was read. */
  async refilled(token: string): Promise<void> {
    if (token === this.incompleteToken) this.#findings.clear('incomplete');
    await this.durable();
  }

  async acceptLoss(): Promise<void> {
    this.#findings.clear('loss');
    await this.durable();
  }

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

  /** One round of checkpointing and of giving space back. Rounds must not overlap. */
  async maintain(): Promise<void> {
    await this.space.measure();
    const active = this.#journal.segment;
    if (this.#isWorthCompacting(active)) this.#journal.seal(true);
    await this.#removeDeadSegments();
    let movedBytes = 0;
    const sparse = [...this.#segments.sizes.keys()]
      .filter(
        (segment) => segment < this.#journal.segment && this.#live(segment) > 0 && this.#isWorthCompacting(segment),
      )
      .sort((left, right) => this.#live(left) - this.#live(right));
    for (const segment of sparse) {
      if (movedBytes > COMPACTION_BYTES_PER_ROUND || !this.space.fits(this.#live(segment), true)) break;
      movedBytes += this.#live(segment);
      await this.#compact(segment);
    }
    const behind = this.#journal.segment - this.#checkpointed.segment;
    if (this.#index.recentCount >= CHECKPOINT_ENTRIES || behind >= CHECKPOINT_SEGMENTS) await this.#checkpoint();
    await this.#removeDeadSegments();
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.durable()]);
    await this.#segments.close();
    await this.#parts.index.close();
  }

  #change(mutation: Mutation): void {
    this.#journal.add(mutation);
    this.#apply(mutation);
  }

  #apply(mutation: Mutation): void {
    const before = this.#index.get(mutation[0])?.payload;
    const after = mutation[1]?.payload;
    if (before) this.#liveBytes.set(before[0], this.#live(before[0]) - before[2]);
    if (after) this.#liveBytes.set(after[0], this.#live(after[0]) + after[2]);
    this.#index.apply(mutation);
  }

  #live(segment: number): number {
    return this.#liveBytes.get(segment) ?? 0;
  }

  #isWorthCompacting(segment: number): boolean {
    const sizeBytes = this.#segments.sizes.get(segment) ?? 0;
    const garbageBytes = sizeBytes - this.#live(segment);
    if (this.#unmovable.has(segment) || garbageBytes < LEAST_GARBAGE_BYTES) return false;
    return garbageBytes > sizeBytes / (this.space.roomy ? 2 : 4);
  }

  /** Copies a segment's live payloads to the end of the journal. A crash leaves either copy in the index. */
  async #compact(segment: number): Promise<void> {
    await this.durable();
    const bytes = await this.#segments.readAll(segment);
    for (const { mutations } of decodeRecords(this.#parts.storeId, segment, bytes, 0)) {
      for (const [key, written] of mutations) {
        const current = written?.payload?.[0] === segment ? this.get(key) : undefined;
        const payload = current?.payload?.[0] === segment ? intactSlice(bytes, current.payload) : null;
        if (current && payload) this.set(key, current.value, payload);
      }
    }
    if (this.#live(segment) > 0) {
      this.#unmovable.add(segment);
      this.#runtime.log.error({ segment }, 'a journal segment holds data that fails its checksum');
    }
    await this.durable();
  }

  /** A segment goes once a checkpoint lies past it, and the changes that emptied it are durable. */
  async #removeDeadSegments(): Promise<void> {
    const dead = [...this.#segments.sizes.keys()].filter(
      (segment) => segment < this.#journal.segment && this.#live(segment) === 0,
    );
    if (dead.length === 0) return;
    await this.durable();
    const removeCheckpointed = async (): Promise<void> => {
      for (const segment of dead.filter((candidate) => candidate < this.#checkpointed.segment)) {
        await this.#segments.removeIfIdle(segment);
      }
    };
    await removeCheckpointed();
    if (dead.some((segment) => segment >= this.#checkpointed.segment)) {
      await this.#checkpoint();
      await removeCheckpointed();
    }
    await this.space.measure();
  }

  async #checkpoint(): Promise<void> {
    if (!this.space.fits(this.#index.recentCount * INDEX_BYTES_PER_ENTRY, true)) return;
    const position = this.#journal.seal();
    for (const [segment, liveBytes] of this.#liveBytes) {
      const key = LIVE_PREFIX + String(segment);
      if (liveBytes === 0) this.#liveBytes.delete(segment);
      if (this.#index.get(key)?.value === liveBytes) continue;
      this.#index.apply([key, liveBytes === 0 ? null : { value: liveBytes, payload: null }]);
    }
    try {
      await this.#index.checkpoint([CHECKPOINT_KEY, { value: position, payload: null }], this.durable());
      this.#checkpointed = position;
    } catch (error) {
      // The journal still holds it all, so a checkpoint that found no room is only put off.
      if (!isOutOfSpace(error) && !isFault(error)) throw error;
    }
  }
}
