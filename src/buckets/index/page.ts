import { Fault } from '../../runtime/fault.js';
import { firstWhere } from '../../runtime/tasks.js';

const PAGE_FORMAT = 1;
/** The format and the count. Each entry then has a slot, with the ends of its key and of its value. */
const [HEAD_BYTES, SLOT_BYTES] = [5, 8];

/** Keys and values are bytes as Latin-1 text, so that text order is byte order. */
export type Pair = [key: string, value: string];

/** The value that hides a key's older entries. */
export const DELETED = '';

export const weightOf = (key: string, value: string): number => SLOT_BYTES + key.length + value.length;

export function encodePage(pairs: Pair[]): Buffer {
  const start = HEAD_BYTES + SLOT_BYTES * pairs.length;
  const bytes = Buffer.allocUnsafeSlow(pairs.reduce((total, [key, value]) => total + weightOf(key, value), HEAD_BYTES));
  bytes.writeUInt8(PAGE_FORMAT);
  bytes.writeUInt32LE(pairs.length, 1);
  let [slot, end, text] = [HEAD_BYTES, start, ''];
  for (const [key, value] of pairs) {
    slot = bytes.writeUInt32LE((end += key.length), slot);
    slot = bytes.writeUInt32LE((end += value.length), slot);
    text += key + value;
  }
  bytes.write(text, start, 'latin1');
  return bytes;
}

/** Sorted entries, which are searched where they lie. */
export class Page {
  readonly count: number;

  constructor(readonly bytes: Buffer) {
    if (bytes[0] !== PAGE_FORMAT)
      throw new Fault(
        'DAMAGED',
        `its index has format ${bytes[0] ?? 0}, and this release reads ${PAGE_FORMAT}; upgrade pilebridge`,
      );
    this.count = bytes.readUInt32LE(1);
  }

  key(index: number): string {
    return this.bytes.toString(
      'latin1',
      this.#startOf(index),
      this.bytes.readUInt32LE(HEAD_BYTES + SLOT_BYTES * index),
    );
  }

  value(index: number): string {
    const slot = HEAD_BYTES + SLOT_BYTES * index;
    return this.bytes.toString('latin1', this.bytes.readUInt32LE(slot), this.bytes.readUInt32LE(slot + 4));
  }

  /** The index of the first key that is not below this one. */
  find(key: string): number {
    return firstWhere(this.count, (index) => !this.#isBelow(index, key));
  }

  /** Making a string of each key that a search passes would cost several times as much. */
  #isBelow(index: number, key: string): boolean {
    const { bytes } = this;
    const start = this.#startOf(index);
    const length = bytes.readUInt32LE(HEAD_BYTES + SLOT_BYTES * index) - start;
    for (let at = 0; at < length && at < key.length; at++) {
      const difference = (bytes[start + at] ?? 0) - key.charCodeAt(at);
      if (difference !== 0) return difference < 0;
    }
    return length < key.length;
  }

  #startOf(index: number): number {
    return index === 0
      ? HEAD_BYTES + SLOT_BYTES * this.count
      : this.bytes.readUInt32LE(HEAD_BYTES + SLOT_BYTES * index - 4);
  }
}
