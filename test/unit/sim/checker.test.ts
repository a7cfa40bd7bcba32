import { expect, test } from 'vitest';
import { checkBlocks, checkObjects, checkVersions } from '../../sim/checker.js';

const during = (startMs: number, endMs: number, operation: object) => ({ startMs, endMs, key: 'x', ...operation });
/** Operations without times follow one another. */
const inOrder = (operations: object[]) =>
  operations.map((operation, at) => ({ ...during(10 * at, 10 * at + 5, {}), ...operation }));
const put = (value, result = 'done', more = {}) => ({ kind: 'write', value, result, ...more });
const get = (result, key = 'x') => ({ kind: 'get', key, result });
const list = (result) => ({ kind: 'list', result });

test.each([
  ['a read during a write, of either value', [put('a'), during(8, 50, put('b')), get('a'), get('b')]],
  [
    'an unknown write that lands late, or never',
    [put('a', 'unknown'), put('c', 'unknown'), put('b'), get('b'), get('a')],
  ],
  [
    'an unknown write that only a failed condition shows',
    [put('a', 'unknown'), put('b', 'unmet', { condition: 'absent' })],
  ],
  [
    'an unknown delete that lets an unknown creation in',
    [put('a'), put(null, 'unknown'), put('b', 'unknown', { condition: 'absent' }), get('b')],
  ],
  [
    'a listing between two writes',
    [
      during(0, 99, put('a')),
      during(0, 99, put('b', 'done', { key: 'y' })),
      list({ y: 'b' }),
      list({ x: 'a', y: 'b' }),
    ],
  ],
])('objects: %s is linearizable', (_, history) => expect(checkObjects(inOrder(history))).toBeNull());

test.each([
  ['a lost write', [put('a'), get(null)]],
  ['a stale read', [put('a'), put('b'), get('a')]],
  ['a value that goes back during a write', [put('a'), during(8, 99, put('b')), get('b'), get('a')]],
  ['a read from the future', [get('a'), put('a', 'unknown')]],
  ['an unknown write that lands twice', [put('a', 'unknown'), get('a'), put('b'), get('a')]],
  ['a deleted object that returns', [put('a'), put(null), list({ x: 'a' })]],
  ['two creations of one key', [0, 1].map((value) => during(0, 9, put(`v${value}`, 'done', { condition: 'absent' })))],
  ['a swap from a value that was replaced', [put('a'), put('b'), put('c', 'done', { condition: { is: 'a' } })]],
  ['a refused write that took effect', [put('a'), put('b', 'unmet', { condition: 'absent' }), get('b')]],
  ['a listing that no instant had', [during(5, 99, list({ y: 'b' })), put('a'), put('b', 'done', { key: 'y' })]],
])('objects: %s is caught', (_, history) => expect(checkObjects(inOrder(history))).toContain('no order explains'));

const version = (key, result = 'done') => put('free', result, { key });
const hold = (key, result = 'done') => put('held', result, { key, condition: 'present' });
const erase = (key, result = 'done') => put(null, result, { key, condition: 'unheld' });
const [versions, current] = ['versions', 'current'].map((kind) => (result) => ({ kind, result }));

test.each([
  ['a hold that wins over a delete', [version('a'), during(8, 50, hold('a')), erase('a', 'locked'), get('held', 'a')]],
  [
    'a delete that wins over a hold',
    [version('a'), during(8, 50, hold('a', 'no-such-key')), erase('a'), current(null)],
  ],
  ['an unknown put that lands last', [version('a', 'unknown'), version('b'), current('b'), versions(['a', 'b'])]],
])('versions: %s is linearizable', (_, history) => expect(checkVersions(inOrder(history))).toBeNull());

test.each([
  ['a held version that is deleted', [version('a'), hold('a'), erase('a')]],
  ['a hold and a delete that both win', [version('a'), during(8, 50, hold('a')), erase('a'), get('held', 'a')]],
  ['a lost version', [version('a'), version('b'), versions(['b'])]],
  ['a deleted version that returns', [version('a'), erase('a'), versions(['a'])]],
  ['a put that made two versions', [version('a'), versions(['a', 'a'])]],
  ['a wrong order', [version('a'), version('b'), versions(['a', 'b'])]],
  ['an old version as the current one', [version('a'), version('b'), current('a')]],
])('versions: %s is caught', (_, history) => expect(checkVersions(inOrder(history))).toMatch(/^no order/));

const write = (value, more = {}) => ({ kind: 'write', blocks: [0], value, result: 'done', connection: 1, ...more });
const read = (value, connection = 1) => ({ kind: 'read', blocks: [0], result: [value], connection });
const flush = (result = 'done', connection = 1) => ({ kind: 'flush', result, connection });
const verdict = (history, lossesMs) => checkBlocks(inOrder(history), { powerLossesMs: lossesMs, deathsMs: lossesMs });

test.each([
  ['an unflushed write that a power loss takes, and a flush reports', [write('a'), read(null), flush('lost')], [7]],
  ['the same, with the connection gone', [write('a'), flush('done', 2), read(null, 2)], [7]],
  ['an unknown write that lands late', [write('a', { result: 'unknown' }), read(null, 2), read('a', 2)], []],
])('blocks: %s is allowed', (_, history, lossesMs) => expect(verdict(history, lossesMs)).toBeNull());

test.each([
  ['a flushed write that is lost', [write('a'), flush(), read(null)], [17]],
  ['a write with FUA that is lost', [write('a', { sync: true }), read(null)], [7]],
  ['a write that is lost without a power loss', [write('a'), read(null)], []],
  ['a flush that hides a loss', [write('a'), read(null), flush()], [7]],
  ['two reads that disagree', [write('a', { result: 'unknown' }), read('a', 2), read(null, 2)], []],
  ['a lost write that returns', [write('a'), read(null), read('a')], [7]],
  ['a loss reported without cause', [write('a'), flush('lost')], []],
  ['bytes that nobody wrote', [write('a'), read('garbage')], [7]],
])('blocks: %s is caught', (_, history, lossesMs) => expect(verdict(history, lossesMs)).not.toBeNull());
