import { expect, test } from 'vitest';
import { CopyJob } from '../../src/copy/copy-job.js';
import { Fault } from '../../src/runtime/fault.js';
import { testRuntime } from '../support/memory.js';

test('a job resumes from its cursor, shows why it is stalled, and does not start over', async () => {
  const copied = [];
  let saved = { pass: 0, after: 'b', copiedBytes: 2 };
  let broken = true;
  async function* pass(after: string, count: (sizeBytes: number) => void) {
    for (const item of [...'abcde'].filter((letter) => letter > after)) {
      if (item === 'd' && broken) throw new Fault('UNREACHABLE', 'the target is away');
      copied.push(item);
      count(1);
      yield item;
    }
  }
  const job = new CopyJob(testRuntime(), [
    { passes: [pass], loadCursor: async () => saved, saveCursor: async (cursor) => void (saved = cursor) },
  ]);
  const finished = job.run();
  await expect.poll(() => job.progress.stall).toBe('the target is away');
  broken = false;
  await finished;
  expect([copied, saved, job.progress.stall]).toEqual([['c', 'd', 'e'], { pass: 1, after: '', copiedBytes: 5 }, null]);
});
