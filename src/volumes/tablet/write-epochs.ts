import type { Extent } from '../../disk/rows/requests.js';
import type { Clock } from '../../runtime/clock.js';
import { chunkSpan, chunksOf, overlap, type Span } from '../geometry.js';
import type { Mark } from '../mark.js';
import type { VolumeMachine } from './machine.js';

/** The most regions whose missed chunks are tracked. Any further region is compared whole when its replica returns. */
const MAX_DIRTY_MAPS = 16_384;

/** One region's write epoch: what the tablet knows of it beyond the log. It is unrelated to a config's data epoch. */
export interface WriteEpoch {
  /** The chunks in which the holders may differ. They are resynced before they are read. */
  doubtful: Set<number>;
  /** Rises whenever a chunk falls into doubt. */
  doubts: number;
  /** Some change has failed, and may be half done on a replica. */
  failed: boolean;

  /** How many changes are under way. */
  running: number;
  /** How many unflushed writes have ended, and how many of them a flush has covered. */
  written: number;
  flushed: number;
  /** For each chunk: the value of `written` after its last unflushed write. */
  writtenAt: Map<number, number>;
  /** The last unflushed write that was acknowledged, and the last such write before a holder restarted. */
  acknowledged: Mark;
  exposed: Mark;
  usedMs: number;
}

/** A region that is being copied to replicas that do not hold it. They take its writes meanwhile. */
export interface Join {
  targets: string[];
  nextChunk: number;
  /** Some chunk was copied while in doubt, so the targets will count as behind. */
  unsure: boolean;

  usedMs: number;
}

/** Sees whether anything is written to a span, without holding it up. */
export interface Watch {
  span: Span;
  touched: boolean;
}

/**
 * What a volume's tablet knows only in memory: each open region's write epoch, the copies under way, and the chunks
 * that excluded replicas have missed. A restart of the tablet loses all of it, so each part has a safe default: an open
 * region is wholly in doubt and unflushed, a copy starts over, and an excluded replica may lack any chunk.
 *
 * A write epoch lasts from a region's opening to its seal. Writes and resyncs run inside `changing`. A failed change,
 * or a holder's restart (`expose`), puts chunks in doubt until `Resync` has made the holders alike.
 */
export class WriteEpochs {
  readonly open = new Map<number, WriteEpoch>();
  readonly joins = new Map<number, Join>();
  readonly watches = new Set<Watch>();
  /** Rises whenever a store is found to have restarted. */
  restarts = 0;
  /** How many changes have ended. */
  ended = 0;
  mark: Mark;
  readonly #writing = new Set<Span[]>();
  /** For each region and replica that was excluded from it: the chunks that it has missed since. */
  readonly #missed = new Map<number, Map<string, Set<number>>>();

  constructor(
    private readonly clock: Clock,
    machine: VolumeMachine,
    generation: number,
  ) {
    this.mark = [generation, 0];
    for (const [region, { open }] of machine.regions) {
      if (!open) continue;
      this.doubt(chunkSpan(region));
      Object.assign(this.of(region), {
        written: 1,
        writtenAt: new Map(chunksOf(chunkSpan(region)).map((chunk) => [chunk, 1])),
        acknowledged: this.mark,
        exposed: this.mark,
      });
    }
  }

  of(region: number): WriteEpoch {
    const epoch = this.open.get(region) ?? {
      doubtful: new Set(),
      doubts: 0,
      failed: false,
      running: 0,
      written: 0,
      flushed: 0,
      writtenAt: new Map(),
      acknowledged: [0, 0],
      exposed: [0, 0],
      usedMs: this.clock.monotonicMs(),
    };
    this.open.set(region, epoch);
    return epoch;
  }

  get unflushed(): number[] {
    return [...this.open]
      .filter(([, { written, flushed, running }]) => written > flushed || running > 0)
      .map(([region]) => region);
  }

  doubt(span: Span): void {
    const epoch = this.of(span.region);
    for (const chunk of chunksOf(span)) epoch.doubtful.add(chunk);
    epoch.doubts += 1;
    this.#touch(span);
  }

  acknowledge(region: number): void {
    this.mark = [this.mark[0], this.mark[1] + 1];
    this.of(region).acknowledged = this.mark;
  }

  /** A holder of these regions has restarted. It can have lost only what was unflushed or under way. */
  expose(regions: number[]): void {
    this.restarts += 1;
    for (const region of regions) {
      const epoch = this.of(region);
      for (const [chunk, written] of epoch.writtenAt)
        if (written > epoch.flushed) this.doubt(chunkSpan(region, chunk, 1));
      for (const span of [...this.#writing].flat()) if (span.region === region) this.doubt(span);
      epoch.exposed = epoch.acknowledged;
    }
  }

  inDoubt(span: Span): boolean {
    const doubtful = this.open.get(span.region)?.doubtful;
    return doubtful !== undefined && doubtful.size > 0 && chunksOf(span).some((chunk) => doubtful.has(chunk));
  }

  anyInDoubt(regions: number[], extent: Extent): boolean {
    for (const region of regions) if (this.open.has(region) && this.inDoubt({ region, extent })) return true;
    return false;
  }

  /** Runs a change, and records it. `send` returns the replicas that took it. A failure puts the spans in doubt. */
  async changing(spans: Span[], unflushed: boolean, send: () => Promise<string[]>): Promise<void> {
    const changes = spans.map((span) => ({ span, epoch: this.of(span.region) }));
    let reached: string[] = [];
    this.#writing.add(spans);
    for (const { span, epoch } of changes) {
      epoch.running += 1;
      this.#touch(span);
    }
    try {
      reached = await send();
    } catch (error) {
      for (const { span, epoch } of changes) {
        epoch.failed = true;
        this.doubt(span);
      }
      throw error;
    } finally {
      this.#writing.delete(spans);
      this.ended += 1;
      for (const { span, epoch } of changes) {
        epoch.running -= 1;
        if (unflushed || reached.length === 0) {
          epoch.written += 1;
          for (const chunk of chunksOf(span)) epoch.writtenAt.set(chunk, epoch.written);
        }
        for (const [key, chunks] of this.#missed.get(span.region) ?? []) {
          if (!reached.includes(key)) for (const chunk of chunksOf(span)) chunks.add(chunk);
        }
      }
    }
  }

  watch(span: Span): Watch {
    const watch = {
      span,
      touched:
        this.inDoubt(span) ||
        [...this.#writing].flat().some((other) => other.region === span.region && overlap(other, span)),
    };
    this.watches.add(watch);
    return watch;
  }

  excluded(region: number, keys: string[]): void {
    if (this.#missed.size >= MAX_DIRTY_MAPS) return;
    const maps = this.#missed.get(region) ?? new Map<string, Set<number>>();
    this.#missed.set(region, maps);
    for (const key of keys) maps.set(key, new Set());
  }

  mayLack(region: number, key: string, chunk: number): boolean {
    return this.#missed.get(region)?.get(key)?.has(chunk) ?? true;
  }

  /** Forgets which chunks replicas have missed: they hold the region again, or may have lost unflushed writes too. */
  forgetMissed(unwanted: (key: string) => boolean, only?: number): void {
    for (const region of only === undefined ? this.#missed.keys() : [only]) {
      const maps = this.#missed.get(region);
      for (const key of maps?.keys() ?? []) if (unwanted(key)) maps?.delete(key);
      if (maps?.size === 0) this.#missed.delete(region);
    }
  }

  /** For the regions that the log no longer has. */
  forgetDropped(machine: VolumeMachine): void {
    for (const known of [this.open, this.joins, this.#missed])
      for (const region of known.keys()) if (!machine.regions.has(region)) known.delete(region);
  }

  cancelJoins(unwanted: (key: string) => boolean, regions: Iterable<number> = this.joins.keys()): void {
    for (const region of regions) if (this.joins.get(region)?.targets.some(unwanted)) this.joins.delete(region);
  }

  #touch(span: Span): void {
    for (const watch of this.watches) watch.touched ||= watch.span.region === span.region && overlap(watch.span, span);
  }
}
