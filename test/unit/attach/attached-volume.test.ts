import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AttachedVolume } from '../../../src/attach/attached-volume.js';
import { Unflushed } from '../../../src/attach/unflushed.js';
import { Failure } from '../../../src/frontends/nbd/export.js';
import { COMMAND, ERRNO } from '../../../src/frontends/nbd/protocol.js';
import { Hangup } from '../../../src/frontends/nbd/wire.js';
import { SILENT } from '../../../src/runtime/runtime.js';
import { deferred } from '../../../src/runtime/tasks.js';
import { turns } from '../../support/turns.js';

test('the outcome of unflushed changes writes each byte once, and leaves what they left', () => {
  const change = fc.tuple(fc.nat(40), fc.integer({ min: 1, max: 20 }), fc.boolean());
  fc.assert(
    fc.property(fc.array(change, { maxLength: 25 }), fc.nat(25), (changes, flushed) => {
      const [unflushed, expected, replayed] = [new Unflushed(), Array(60).fill(null), Array(60).fill(null)];
      for (const [index, [offset, length, zeros]] of changes.entries()) {
        const payload = Buffer.from(Array.from({ length }, (_, at) => 1 + ((index * 7 + at) % 250)));
        unflushed.add(
          zeros
            ? { command: COMMAND.writeZeroes, offset, length }
            : { command: COMMAND.write, offset, length, payload: [payload.subarray(0, 3), payload.subarray(3)] },
        );
        if (index >= flushed) for (let at = 0; at < length; at++) expected[offset + at] = zeros ? 0 : payload[at];
      }
      unflushed.dropBefore(Math.min(flushed, changes.length));
      for (const { offset, length, payload } of unflushed.outcome())
        for (let at = 0; at < length; at++)
          replayed[offset + at] = replayed[offset + at] === null ? (payload ? Buffer.concat(payload)[at] : 0) : 'twice';
      expect(replayed).toEqual(expected);
    }),
  );
});

/** A connection whose requests are answered by hand. */
function channel() {
  const requests = [];
  const request = (sent, payload) => {
    const reply = deferred();
    requests.push({ ...sent, ...reply, text: String(payload?.[0].subarray(0, 1) ?? '') });
    return reply.promise;
  };
  const answerAll = async () => {
    await turns();
    for (const { resolve } of requests) resolve([]);
    await turns();
  };
  return { request, requests, answerAll, names: () => requests.map(({ command, text }) => text || command) };
}

const block = (text: string) => [Buffer.alloc(4096, text)];

test('overlapping writes go one after the other, also across connections', async () => {
  const [volume, first, second] = [new AttachedVolume(SILENT), channel(), channel()];
  await volume.use(first, 8192, false);
  const writes = [volume.write(0, block('a')), volume.write(100, block('b')), volume.write(5000, [Buffer.from('c')])];
  await turns();
  for (const { reject } of first.requests) reject(new Hangup());
  await volume.use(second, 8192, false);
  await turns();
  expect([first.names(), second.names()]).toEqual([
    ['a', 'c'],
    ['a', 'c'],
  ]);
  await second.answerAll();
  await second.answerAll();
  await Promise.all(writes);
  expect(second.names()).toEqual(['a', 'c', 'b']);
});

test('it flushes by itself at half its bound, and lets no write pass the whole', async () => {
  const [volume, only] = [new AttachedVolume(SILENT, 4 * 4096), channel()];
  await volume.use(only, 2 ** 20, false);
  for (const text of 'abcde') {
    void volume.write(text.charCodeAt(0) * 4096, block(text));
    await turns();
    only.requests.find((request) => request.text === text)?.resolve([]);
    await turns();
  }
  expect(only.names()).toEqual(['a', 'b', COMMAND.flush, 'c', 'd']);
  await only.answerAll();
  expect(only.names()).toContain('e');
});

test('a last flush covers the writes that came after one that is under way', async () => {
  const [volume, only] = [new AttachedVolume(SILENT, 4 * 4096), channel()];
  await volume.use(only, 2 ** 20, false);
  for (const text of 'abc') {
    const written = volume.write(0, block(text));
    await turns();
    only.requests.at(-1).resolve([]);
    await written;
  }
  await Promise.all([volume.settle(), only.answerAll()]);
  expect(only.names()).toEqual(['a', 'b', COMMAND.flush, 'c', COMMAND.flush]);
});

test.each([
  ['its own', false, null, true],
  ["an earlier process's", true, null, false],
  ['its own, on a disk that has filled', false, new Failure(ERRNO.noSpace, ''), false],
])(
  'after the loss of writes that were %s, the next flush tells what could not be mended',
  async (_, inherits, failure, whole) => {
    const [volume, first, second] = [new AttachedVolume(SILENT), channel(), channel()];
    await volume.use(first, 4096, false);
    await Promise.all([volume.write(0, block('a')), first.answerAll()]);
    volume.inherits = inherits;
    const replaying = volume.use(second, 4096, true);
    if (failure) second.requests[0].reject(failure);
    await Promise.all([replaying, second.answerAll()]);
    const flush = async () => (await Promise.all([volume.flush(), second.answerAll()]))[0];
    const settled = await Promise.all([
      volume.settle().then(
        () => true,
        () => false,
      ),
      second.answerAll(),
    ]);
    expect([second.names()[0], settled[0], await flush()]).toEqual(['a', whole, whole]);
    expect(second.requests.slice(1).map(({ flags }) => flags === 0)).not.toContain(!whole);
    expect([await flush(), second.requests.at(-1).flags]).toEqual([true, 0]);
  },
);
