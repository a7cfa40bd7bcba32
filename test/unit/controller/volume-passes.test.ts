import { expect, test } from 'vitest';
import { VolumePasses } from '../../../src/controller/volume-passes.js';
import { Fault } from '../../../src/runtime/fault.js';

/** Copies the volumes "bad" and "good", of which the first, or the catalog, answers with a fault. */
async function copyWith(code: string, inCatalog: boolean, copied: string[] = [], mayLose = undefined) {
  const fail = () => Promise.reject(new Fault(code, 'no'));
  const entries = ['bad', 'good'].map((name, id) => ({ kind: 'volume', name, id, groups: [1] }));
  const open = ({ name }) => ({
    copy: name === 'bad' ? fail : async () => (copied.push(name), { copiedBytes: 0, next: null }),
  });
  const directory = { list: inCatalog ? fail : async () => ({ entries }), router: { open } };
  const [pass] = new VolumePasses(directory, { config: () => ({ generation: 1 }) }).copy(
    1,
    () => ['b1'],
    mayLose,
  ).passes;
  for await (const cursor of pass('', { paced: (_, step) => step(), count: ({ named }) => copied.push(...named) }))
    void cursor;
  return copied;
}

test('a copy passes over a deleted volume, but never ends without a stopped one', async () => {
  expect(await copyWith('GONE', false)).toEqual(['good']);
  const copied = [];
  await expect(copyWith('DAMAGED', false, copied)).rejects.toThrow('volume bad is stopped');
  expect(copied).toEqual(['good']);
  await expect(copyWith('DAMAGED', true)).rejects.toMatchObject({ code: 'DAMAGED' });
});

test('a volume that fails keeps no other from being copied, and a rejoin counts a stopped one as a loss', async () => {
  const copied = [];
  await expect(copyWith('CORRUPT', false, copied)).rejects.toThrow('in volume bad, no');
  expect(copied).toEqual(['good']);
  expect(await copyWith('DAMAGED', false, [], () => false)).toEqual([
    expect.stringContaining('bad is stopped'),
    'good',
  ]);
});
