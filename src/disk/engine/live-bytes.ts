import type { Entry, Mutation } from './entry.js';

export const LIVE_PREFIX = '!live';
export const segmentCountedBy = (key: string): number => Number(key.slice(LIVE_PREFIX.length));

/** The payload bytes that the index points at, by segment. Each checkpoint records them, as a check on its entries. */
export class LiveBytes {
  /** False between `assume` and `complete`, while the counts and ends are too low. */
  isComplete = true;
  readonly #bytes = new Map<number, number>();
  /** How far into each segment a payload has reached. The entry may have gone since. */
  readonly #ends = new Map<number, number>();
  readonly #counts = new Map<number, number>();
  readonly #changed = new Set<number>();

  of(segment: number): number {
    return this.#bytes.get(segment) ?? 0;
  }

  get segments(): number[] {
    return [...this.#bytes.keys()];
  }

  /** How many payloads those bytes are in. */
  countOf(segment: number): number {
    return this.#counts.get(segment) ?? 0;
  }

  endOf(segment: number): number {
    return this.#ends.get(segment) ?? 0;
  }

  replace(before: Entry | undefined, after: Entry | null): void {
    if (before?.payload) this.#add(before.payload[0], -before.payload[2]);
    if (!after?.payload) return;
    const [segment, offset, sizeBytes] = after.payload;
    this.#add(segment, sizeBytes);
    if (offset + sizeBytes > this.endOf(segment)) this.#ends.set(segment, offset + sizeBytes);
  }

  /** Believes what a checkpoint has recorded. */
  assume(recorded: Map<number, number>): void {
    for (const [segment, bytes] of recorded) for (const map of [this.#bytes, this.#ends]) map.set(segment, bytes);
    this.isComplete = false;
  }

  /** `counted` is of the entries of that checkpoint. */
  complete(counted: LiveBytes): void {
    for (const segment of this.#bytes.keys()) {
      this.#ends.set(segment, Math.max(this.endOf(segment), counted.endOf(segment)));
      this.#counts.set(segment, this.countOf(segment) + counted.countOf(segment));
    }
    this.isComplete = true;
  }

  /** The entries that record the counts which have changed. */
  changes(): Mutation[] {
    return [...this.#changed].map((segment) => [
      LIVE_PREFIX + String(segment),
      this.of(segment) === 0 ? null : { value: this.of(segment), payload: null },
    ]);
  }

  /** For `changes` that the stored index now has. */
  recorded(changes: Mutation[]): void {
    for (const [key, entry] of changes) {
      const segment = segmentCountedBy(key);
      if (this.of(segment) === (entry?.value ?? 0)) this.#changed.delete(segment);
    }
  }

  #add(segment: number, sizeBytes: number): void {
    const total = this.of(segment) + sizeBytes;
    this.#changed.add(segment);
    this.#counts.set(segment, this.countOf(segment) + Math.sign(sizeBytes));
    if (total !== 0) this.#bytes.set(segment, total);
    else for (const map of [this.#bytes, this.#ends, this.#counts]) map.delete(segment);
  }
}
