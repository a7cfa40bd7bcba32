import { expect, test } from 'vitest';
import { listMultiparts } from '../../../src/buckets/tablet/listing.js';
import { BucketMachine } from '../../../src/buckets/tablet/machine.js';
import { codec } from '../../../src/disk/engine/entry.js';

const info = { sizeBytes: 1, etag: 'e', modifiedMs: 0, headers: [] };

function start() {
  const [machine, dropped] = [new BucketMachine(), []];
  const apply = (command, blob = null) => machine.apply(command, blob, (id) => dropped.push(id));
  const begin = (key: string, id: string) => apply(['begin', { id, key, createdMs: 0, headers: [], revision: 0 }]);
  return { machine, dropped, apply, begin };
}

test('a checkpoint keeps huge objects and open uploads, in rows that fit a blob', () => {
  const { machine, apply, begin } = start();
  for (const id of ['replaced', 'kept']) {
    for (let index = 0; index < 20_000; index++) apply(['chunk', id, index], `${id}${index}`);
    apply(['put', 'key', info, { id, chunks: 20_000 }, null]);
  }
  begin('key', 'id');
  apply(['part', 'key', info, null, 'id', 1], 'part');
  const rows = [...machine.rows()].map((row) => codec.pack(row));
  const restored = new BucketMachine();
  for (const row of rows) restored.restore(codec.unpack(row));
  expect([[...restored.blobs()], restored.retired, restored.multiparts]).toEqual([
    [...machine.blobs()],
    machine.retired,
    machine.multiparts,
  ]);
  expect(Math.max(...rows.map(({ length }) => length))).toBeLessThan(150_000);
});

test('whatever is refused gives its blobs back, and a part that arrives late stops the completion', () => {
  const { dropped, apply, begin } = start();
  begin('key', 'id');
  expect([
    apply(['put', 'key', info, null, 'present'], 'unmet'),
    apply(['part', 'other', info, null, 'id', 1], 'astray'),
    apply(['part', 'key', info, null, 'id', 1], 'used'),
    apply(['part', 'key', info, null, 'id', 2], 'unused'),
    apply(['complete', 'key', 'id', 1, [1], info, null]),
    apply(['complete', 'key', 'id', 2, [1], info, 'absent']),
    apply(['close']),
    apply(['delete', 'key', ['e']]),
    apply(['close']),
    apply(['put', 'key', info, null, null]),
  ]).toEqual([
    'no-such-key',
    'no-such-upload',
    'done',
    'done',
    'changed',
    'done',
    'not-empty',
    'done',
    'closed',
    'closed',
  ]);
  expect(dropped).toEqual(['unmet', 'astray', 'unused', 'used']);
});

test('uploads are paged by key and id', () => {
  const { machine, begin } = start();
  ['b', 'a', 'd/1', 'a', 'd/2', 'e'].forEach((key, id) => begin(key, String(id)));
  const seen = [];
  for (let last = { key: '', id: '' }, more = true; more; last = seen.at(-1)) {
    const page = listMultiparts(machine, { prefix: '', delimiter: '/', after: last.key, afterId: last.id, limit: 1 });
    seen.push(...page.entries);
    more = page.truncated;
  }
  expect(seen.map(({ key, id }) => key + id)).toEqual(['a1', 'a3', 'b0', 'd/', 'e5']);
});
