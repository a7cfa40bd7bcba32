import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { KiB, MiB } from './units.js';

const HEADROOM_BYTES = 128 * MiB;
const [LEAST_GROWTH_PERCENT, MOST_GROWTH_PERCENT] = [50, 500];
const REVIEW_MS = 5000;

/**
 * V8 counts buffers towards the growth that starts a full collection. With a small heap, a transfer would start ten a
 * second. A large index, in turn, would be let grow to several times its size. It affects the whole process, so only commands call it.
 */
export function tuneHeap(): void {
  // With a larger pool, the buffers of a volume's 4 KiB blocks share their allocations.
  Buffer.poolSize = 128 * KiB;
  const round = (): void => {
    const percent = Math.round((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
    setFlagsFromString(
      `--heap-growing-percent=${Math.min(MOST_GROWTH_PERCENT, Math.max(LEAST_GROWTH_PERCENT, percent))}`,
    );
  };
  round();
  setInterval(round, REVIEW_MS).unref();
}
