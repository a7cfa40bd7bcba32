import { expect, test } from 'vitest';
import { CopyJob } from '../../../src/copy/copy-job.js';
import { Pacer } from '../../../src/copy/pacer.js';
import { Fault } from '../../../src/runtime/fault.js';
import { testRuntime } from '../../support/memory.js';

const free = { state: 'running', bytesPerSecond: null, priority: 'normal' };
const unpaced = new Pacer(
  () => free,
  () => false,
);

test('a job resumes from its cursor, shows why it is stalled, and does not start over', async () => {
  const copied = [];
  let saved = { pass: 0, after: 'b', copiedBytes: 2, faults: 0, mended: 0, named: [], unchecked: 0 };
  let broken = true;
  async function* pass(after: string, work) {
    for (const item of [...'abcde'].filter((letter) => letter > after)) {
      if (item === 'd' && broken) throw new Fault('UNREACHABLE', 'the target is away');
      copied.push(item);
      work.count({ copiedBytes: 1 });
      yield item;
    }
  }
  const job = new CopyJob(testRuntime(), unpaced, [
    { passes: [pass], loadCursor: async () => saved, saveCursor: async (cursor) => void (saved = cursor) },
  ]);
  const finished = job.run();
  await expect.poll(() => job.progress.stall).toBe('the target is away');
  broken = false;
  await finished;
  expect([copied, job.progress.stall]).toEqual([['c', 'd', 'e'], null]);
  expect(saved).toMatchObject({ pass: 1, after: '', copiedBytes: 5 });
});

test('streams that are stalled do not hold up those behind them', async () => {
  const stream = (stalled: boolean) => ({
    passes: [
      async function* () {
        if (stalled) throw new Fault('NO_SPACE', 'full');
        yield '';
      },
    ],
  });
  const job = new CopyJob(testRuntime(), unpaced, [...Array(8).fill(true), false].map(stream));
  job.run().catch(() => {});
  await expect.poll(() => [...job.finished.keys()]).toEqual(job.streams.slice(-1));
});

/** A runtime whose clock jumps to each timer. */
function virtualRuntime() {
  const runtime = testRuntime();
  let nowMs = 0;
  const after = (delayMs: number, action: () => void) => {
    setImmediate(() => ((nowMs += delayMs), action()));
    return () => {};
  };
  return {
    ...runtime,
    clock: { ...runtime.clock, monotonicMs: () => nowMs, after },
    spend: (ms: number) => (nowMs += ms),
  };
}

test('the pacer keeps to its limit, takes a new one at once, and waits out a pause', async () => {
  const runtime = virtualRuntime();
  const { monotonicMs } = runtime.clock;
  const control = () => ({
    ...free,
    bytesPerSecond: monotonicMs() < 10_000 ? 1000 : 10_000,
    state: monotonicMs() >= 20_000 && monotonicMs() < 30_000 ? 'paused' : 'running',
  });
  const pacer = new Pacer(control, () => false);
  const admitted = [0, 0, 0, 0];
  while (monotonicMs() < 39_900)
    await pacer.run(runtime, 500, async () => (admitted[Math.floor(monotonicMs() / 10_000)] += 500));
  expect(admitted.map((bytes) => Math.round(bytes / 5000) * 5000)).toEqual([10_000, 100_000, 0, 100_000]);
});

test.each([
  ['low', true, 200],
  ['normal', true, 50],
  ['high', true, 10],
  ['low', false, 10],
])('at %s priority, with clients: %s, a batch of 10 ms takes %i', async (priority, hasClients, totalMs) => {
  const runtime = virtualRuntime();
  await new Pacer(
    () => ({ ...free, priority }),
    () => hasClients,
  ).run(runtime, 1, async () => runtime.spend(10));
  expect(runtime.clock.monotonicMs()).toBeCloseTo(totalMs);
});
