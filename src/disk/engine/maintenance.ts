import { isFault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import { KiB, MiB } from '../../runtime/units.js';
import { intactSlice } from './entry.js';
import type { Findings } from './findings.js';
import type { Journal } from './journal.js';
import { decodeRecords } from './journal-record.js';
import { CHECKPOINT_ENTRIES } from './layered-index.js';
import type { Segments } from './segments.js';
import { isOutOfSpace, type SpaceGuard } from './space-guard.js';
import { CHECKPOINTED_KEY } from './survey.js';
import type { WatchedIndex } from './watched-index.js';

/** Bounds the replay at a start. */
const CHECKPOINT_SEGMENTS = 4;
/** A generous guess at what one changed entry makes LMDB write. */
const INDEX_BYTES_PER_ENTRY = 256;
/** What the journal needs to say whose a payload is. Taken for garbage, it would have tiny ones moved for ever. */
const JOURNAL_BYTES_PER_ENTRY = 80;
const LEAST_GARBAGE_BYTES = 256 * KiB;
const COMPACTION_BYTES_PER_ROUND = 64 * MiB;

interface Parts {
  runtime: Runtime;
  storeId: string;
  segments: Segments;
  index: WatchedIndex;
  space: SpaceGuard;
  journal: Journal;
  findings: Findings;
  entries: { set(key: string, value: unknown, payload?: Buffer): void };
}

/** Checkpoints the index, and gives the space of garbage back. The engine runs one of its calls at a time. */
export class Maintenance {
  /** Set after a loss, so that later starts need not replay the damaged segments. */
  checkpointDue = false;
  /** Segments whose live payloads could not all be read. They stay until those are deleted or mended. */
  readonly #unmovable = new Set<number>();
  #checkpointPutOff = false;
  #compactionPutOff = false;

  constructor(private readonly parts: Parts) {}

  get troubles(): string[] {
    const [stuck] = [...this.#unmovable].filter((segment) => this.#live(segment) > 0);
    return [
      ...(this.#checkpointPutOff ? ['there is no room for a checkpoint of the index'] : []),
      ...(this.#compactionPutOff ? ['there is no room to compact the journal'] : []),
      ...(stuck
        ? [
            `journal segment ${stuck} cannot be compacted, as it holds data that fails its checksum; "pilebridge verify --repair" mends that`,
          ]
        : []),
    ];
  }

  async round(): Promise<void> {
    const { space, journal, segments, index } = this.parts;
    await space.measure();
    if (index.damage) return;
    if (this.#isWorthCompacting(journal.segment)) journal.seal(true);
    await this.#removeDeadSegments();
    let movedBytes = 0;
    const sparse = [...segments.sizes.keys()]
      .filter((segment) => segment < journal.segment && this.#live(segment) > 0 && this.#isWorthCompacting(segment))
      .sort((left, right) => this.#live(left) - this.#live(right));
    this.#compactionPutOff = sparse[0] !== undefined && !space.fits(this.#live(sparse[0]), true);
    for (const segment of sparse) {
      if (movedBytes > COMPACTION_BYTES_PER_ROUND || !space.fits(this.#live(segment), true)) break;
      movedBytes += this.#live(segment);
      await this.#compact(segment);
    }
    const behind = journal.segment - index.checkpointed.segment;
    if (this.checkpointDue || index.recentCount >= CHECKPOINT_ENTRIES || behind >= CHECKPOINT_SEGMENTS)
      await this.checkpoint();
    await this.#removeDeadSegments();
  }

  /** The journal still holds it all, so a checkpoint that finds no room or a bad entry is only put off. */
  async checkpoint(): Promise<void> {
    const { space, journal, index, findings, entries } = this.parts;
    this.checkpointDue = true;
    if (index.damage) return;
    if (!space.fits(index.recentCount * INDEX_BYTES_PER_ENTRY, true)) {
      this.#checkpointPutOff = true;
      return;
    }
    const position = journal.seal();
    try {
      await index.checkpoint(position, journal.durable());
    } catch (error) {
      this.#checkpointPutOff = isOutOfSpace(error);
      if (isOutOfSpace(error) || isFault(error)) return;
      throw error;
    }
    this.checkpointDue = this.#checkpointPutOff = false;
    entries.set(CHECKPOINTED_KEY, position);
    findings.repeat();
    await journal.durable();
  }

  #live(segment: number): number {
    return this.parts.index.live.of(segment);
  }

  #isWorthCompacting(segment: number): boolean {
    const { segments, space, index } = this.parts;
    const sizeBytes = segments.sizes.get(segment) ?? 0;
    const garbageBytes = sizeBytes - this.#live(segment) - JOURNAL_BYTES_PER_ENTRY * index.live.countOf(segment);
    if (this.#unmovable.has(segment) || garbageBytes < LEAST_GARBAGE_BYTES) return false;
    return space.hasSpareRoom ? index.live.isComplete && garbageBytes > sizeBytes / 2 : garbageBytes > sizeBytes / 4;
  }

  /** Copies a segment's live payloads to the end of the journal. A crash leaves either copy in the index. */
  async #compact(segment: number): Promise<void> {
    const { runtime, storeId, journal, segments, index, entries } = this.parts;
    await journal.durable();
    const bytes = await segments.readAll(segment);
    const move = (key: string): void => {
      const current = index.get(key);
      const payload = current?.payload?.[0] === segment ? intactSlice(bytes, current.payload) : null;
      if (current && payload) entries.set(key, current.value, payload);
    };
    let readBytes = 0;
    for (const { mutations, offset, end } of decodeRecords(storeId, segment, bytes, 0)) {
      readBytes += end - offset;
      for (const [key, written] of mutations) if (written?.payload?.[0] === segment) move(key);
    }
    // Only the index knows the sound payloads of a record that has rotted.
    for (const page of readBytes < bytes.length ? index.pages() : []) {
      if (this.#live(segment) === 0) break;
      for (const [key, { payload }] of page) if (payload?.[0] === segment) move(key);
      await new Promise<void>((resolve) => runtime.clock.defer(resolve));
    }
    if (this.#live(segment) > 0 && !index.damage) {
      this.#unmovable.add(segment);
      runtime.log.error({ segment }, 'a journal segment holds data that fails its checksum');
    }
    await journal.durable();
  }

  /** A segment goes once a checkpoint lies past it, and the changes that emptied it are durable. */
  async #removeDeadSegments(): Promise<void> {
    const { journal, segments, index, space } = this.parts;
    const dead = [...segments.sizes.keys()].filter((segment) => segment < journal.segment && this.#live(segment) === 0);
    if (dead.length === 0) return;
    await journal.durable();
    const removeCheckpointed = async (): Promise<void> => {
      for (const segment of dead) {
        // Mending the index may need any segment.
        if (segment >= index.checkpointed.segment || index.damage) break;
        this.#unmovable.delete(segment);
        await segments.removeIfIdle(segment);
      }
    };
    await removeCheckpointed();
    if (dead.some((segment) => segment >= index.checkpointed.segment)) {
      await this.checkpoint();
      await removeCheckpointed();
    }
    await space.measure();
  }
}
