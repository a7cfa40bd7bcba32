export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T) => void;
  reject: (error: unknown) => void;
}

export function ignore(): void {}

/** A promise that is settled from outside. Its rejection is no error when nobody waits for it. */
export function deferred<T = void>(): Deferred<T> {
  let resolve: Deferred<T>['resolve'] = ignore;
  let reject: Deferred<T>['reject'] = ignore;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  promise.catch(ignore);
  return { promise, resolve, reject };
}

/** Like `Promise.all`, but leaves nothing running when it throws. */
export function allFinished<T>(tasks: Promise<T>[]): Promise<T[]> {
  return Promise.all(tasks).catch(() => Promise.allSettled(tasks).then(() => Promise.all(tasks)));
}

/** Runs up to `width` tasks ahead of the consumer, and yields their results in order. */
export async function* pipelined<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  task: (item: T) => Promise<R>,
): AsyncGenerator<R> {
  const running: Promise<R>[] = [];
  try {
    for await (const item of items) {
      const result = task(item);
      result.catch(ignore);
      running.push(result);
      for (const oldest of running.splice(0, running.length - width + 1)) yield await oldest;
    }
    for (const result of running) yield await result;
  } finally {
    await Promise.allSettled(running);
  }
}

export async function mapLimited<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  task: (item: T) => Promise<R>,
): Promise<R[]> {
  if (Array.isArray(items) && items.length <= width) return allFinished((items as T[]).map((item) => task(item)));
  const results: R[] = [];
  for await (const result of pipelined(items, width, task)) results.push(result);
  return results;
}

/** Cuts `items` into runs that weigh at most `most`. A heavier item goes alone. */
export function* batches<T>(items: Iterable<T>, most: number, weigh: (item: T) => number = () => 1): Generator<T[]> {
  let batch: T[] = [];
  let weight = 0;
  for (const item of items) {
    const itemWeight = weigh(item);
    if (batch.length > 0 && weight + itemWeight > most) {
      yield batch;
      batch = [];
      weight = 0;
    }
    batch.push(item);
    weight += itemWeight;
  }
  if (batch.length > 0) yield batch;
}

export function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** The lowest index below `count` that passes, or else `count`. All after one that passes must pass too. */
export function firstWhere(count: number, test: (index: number) => boolean): number {
  let [low, high] = [0, count];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (test(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}
