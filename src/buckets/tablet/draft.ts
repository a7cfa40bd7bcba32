import type { BlobId } from '../../disk/blob-id.js';
import type { Result } from '../api.js';
import type { Pair } from '../index/page.js';
import type { Tree } from '../index/state.js';
import type { Index } from '../index/view.js';
import type { BucketSettings } from '../settings.js';
import { Effects } from './effects.js';

/** A change that is being decided. It reads the index as it will be after all changes that were decided before. */
export class Draft extends Effects {
  constructor(
    private readonly index: Index,
    private readonly unlogged: Tree,
    readonly settings: BucketSettings,
    readonly nowMs: number,
    /** Gives a serial above this one, and above all that the bucket has given. */
    readonly serialAbove: (serial: number) => number,
  ) {
    super();
  }

  async get(name: string): Promise<string | undefined> {
    return this.see(name, await this.index.get(name, this.unlogged));
  }

  /** The first entries of a range that pass the test, without this draft's own effects. */
  async scan(from: string, before: string, most: number, test?: (pair: Pair) => boolean): Promise<Pair[]> {
    const pairs = await this.index.read(async (view) => {
      const [cursor, found] = [view.scan(from, before), [] as Pair[]];
      while (found.length < most && (await cursor.nextLive()))
        if (test?.([cursor.key, cursor.value]) ?? true) found.push([cursor.key, cursor.value]);
      return found;
    }, this.unlogged);
    for (const [name, value] of pairs) this.see(name, value);
    return pairs;
  }
}

/**
 * A decision's result, or for one with a body its last step, which gets the body's blobs. The draft's effects count
 * only if the outcome is `done`.
 */
export type Decision = Result | ((blobs: BlobId[]) => Result);
