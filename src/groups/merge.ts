import { hex, ORIGIN } from '../disk/blob-id.js';
import { higher } from '../disk/channel-state.js';
import type { Barrier, GenerationBlock, Page } from '../disk/requests.js';

/** The pages of several disks as one: each key with every disk's item, up to where all of them have listed. */
export function mergePages<T, R>(
  pages: Page<T>[],
  keyOf: (item: T) => string,
  merge: (items: [T, ...T[]]) => R,
): Page<R> {
  const [next = null] = pages.flatMap((page) => page.next ?? []).sort();
  const byKey = new Map<string, [T, ...T[]]>();
  for (const item of pages.flatMap(({ items }) => items)) {
    const key = keyOf(item);
    if (next === null || key <= next) byKey.set(key, [item, ...(byKey.get(key) ?? [])]);
  }
  return {
    items: [...byKey].sort(([left], [right]) => (left < right ? -1 : 1)).map(([, items]) => merge(items)),
    next,
  };
}

export function mergeBlocks(pages: Page<GenerationBlock>[]): Page<GenerationBlock> {
  const keyOf = ({ tablet }: GenerationBlock): string => hex(tablet, 8);
  return mergePages(pages, keyOf, (blocks) =>
    blocks.reduce((best, block) => (block.generation > best.generation ? block : best)),
  );
}

export function highestBarrier(barriers: Barrier[]): Barrier {
  return barriers.reduce((best, { soft, hard, number = ORIGIN, waiting = false }) => ({
    channel: best.channel,
    // One disk that has applied the highest barrier has all its Keeps.
    waiting: soft === best.soft ? waiting && best.waiting === true : soft > best.soft ? waiting : best.waiting === true,
    soft: higher(best.soft, soft),
    hard: higher(best.hard, hard),
    number: higher(best.number ?? ORIGIN, number),
  }));
}
