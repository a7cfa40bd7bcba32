import { expect, test } from 'vitest';
import { BucketMachine } from '../../../src/buckets/tablet/machine.js';
import { blobId, positionOf } from '../../../src/disk/blob-id.js';
import { codec } from '../../../src/disk/engine/entry.js';

const info = { sizeBytes: 1, etag: 'e', modifiedMs: 0, headers: [] };
const blob = (step: number) => blobId('0'.repeat(14), positionOf(1, step), 0, 1);

function start() {
  const [machine, dropped] = [new BucketMachine(), []];
  const apply = (command, id = null) => machine.apply(command, id, (one) => dropped.push(one), null);
  const begin = (key: string, id: string) => apply(['begin', { id, key, createdMs: 0, headers: [], revision: 0 }]);
  return { machine, dropped, apply, begin };
}

test("a checkpoint keeps huge objects and open uploads, in the first release's rows, which fit a blob", () => {
  const { machine, apply, begin } = start();
  for (const [at, id] of ['replaced', 'kept'].entries()) {
    for (let index = 0; index < 20_000; index++) apply(['chunk', id, index], blob(20_000 * at + index));
    apply(['put', 'key', info, { id, chunks: 20_000 }, null]);
  }
  begin('key', 'id');
  apply(['part', 'key', info, null, 'id', 1], blob(50_000));
  const rows = [...machine.rows()];
  const restored = new BucketMachine();
  for (const row of rows) restored.restore(codec.unpack(codec.pack(row)));
  expect([...restored.rows()]).toEqual(rows);
  expect(rows.map(([kind]) => kind).join(' ')).toBe('blobs blobs object blobs blobs retired multipart part');
  expect(new Set(JSON.stringify(rows).match(/[0-9a-f]{40}/g)).size).toBe(40_001);
  expect(Math.max(...rows.map((row) => codec.pack(row).length))).toBeLessThan(400_000);
});

test('whatever is refused gives its blobs back, and a part that arrives late stops the completion', () => {
  const { dropped, apply, begin } = start();
  const [unmet, astray, used, unused] = [1, 2, 3, 4].map(blob);
  begin('key', 'id');
  expect([
    apply(['put', 'key', info, null, 'present'], unmet),
    apply(['part', 'other', info, null, 'id', 1], astray),
    apply(['part', 'key', info, null, 'id', 1], used),
    apply(['part', 'key', info, null, 'id', 2], unused),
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
  expect(dropped).toEqual([unmet, astray, unused, used]);
});
