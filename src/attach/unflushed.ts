import type { Request } from '../frontends/nbd/protocol.js';
import { sliceOf } from '../runtime/buffers.js';
import { KiB } from '../runtime/units.js';

/** What a change counts as at least, which bounds their number too. */
const LEAST_BYTES = 4 * KiB;

/** A write, trim or zeroing. */
export interface Change extends Request {
  payload?: Buffer[];
}

const weightOf = ({ payload, length }: Change): number => Math.max(LEAST_BYTES, payload ? length : 0);

function partOf(change: Change, from: number, to: number): Change {
  const part = { ...change, offset: from, length: to - from };
  return change.payload
    ? { ...part, payload: sliceOf(change.payload, from - change.offset, to - change.offset) }
    : part;
}

/** The acknowledged changes that no flush has covered yet, oldest first. */
export class Unflushed {
  sizeBytes = 0;
  readonly #changes: Change[] = [];
  #dropped = 0;

  /** Counts all changes that were ever added. */
  get position(): number {
    return this.#dropped + this.#changes.length;
  }

  add(change: Change): void {
    this.#changes.push(change);
    this.sizeBytes += weightOf(change);
  }

  dropBefore(position: number): void {
    for (const change of this.#changes.splice(0, position - this.#dropped)) this.sizeBytes -= weightOf(change);
    this.#dropped = Math.max(this.#dropped, position);
  }

  /**
   * What the changes add up to, as parts that do not overlap. Sending them all again in order would put an overwritten
   * change on top of a durable one for a moment, and for good if this process died then.
   */
  outcome(): Change[] {
    const parts: Change[] = [];
    /** Sorted, and apart from each other. */
    const covered: [from: number, to: number][] = [];
    for (const change of this.#changes.toReversed()) {
      const [start, end] = [change.offset, change.offset + change.length];
      let first = 0;
      for (let last = covered.length; first < last;) {
        const middle = (first + last) >> 1;
        if ((covered[middle]?.[1] ?? 0) < start) first = middle + 1;
        else last = middle;
      }
      const merged: [number, number] = [start, end];
      let [at, count] = [start, 0];
      for (let range = covered[first]; range && range[0] <= end; range = covered[first + ++count]) {
        const [from, to] = range;
        if (from > at) parts.push(partOf(change, at, from));
        at = Math.max(at, to);
        merged[0] = Math.min(merged[0], from);
        merged[1] = Math.max(merged[1], to);
      }
      if (at < end) parts.push(partOf(change, at, end));
      covered.splice(first, count, merged);
    }
    return parts.sort((left, right) => left.offset - right.offset);
  }
}
