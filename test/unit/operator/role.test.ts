import { expect, test } from 'vitest';
import { WITNESS } from '../../../src/distconf/quorum.js';
import { roleOf, SERVING_NODE } from '../../../src/operator/hook/role.js';

const configOf = (id: string, lineage: string[], states: string, epoch = 'first') => ({
  id,
  lineage,
  generation: lineage.length + 1,
  lineageFloor: 0,
  epoch: { id: epoch },
  witness: ['w'],
  piles: states.split(' ').map((state, index) => ({ name: 'ab'[index], state })),
});
const both = configOf('both', [], 'PRIMARY SYNCHRONIZED');
const moving = configOf('moving', ['both'], 'DEMOTED PROMOTED');
const onlyA = configOf('onlyA', ['both'], 'PRIMARY DISCONNECTED');
const onlyB = configOf('onlyB', ['both'], 'DISCONNECTED PRIMARY');
const forced = configOf('forced', ['both'], 'DISCONNECTED PRIMARY', 'second');

test.each([
  ['every etcd', { a: both, b: both }, 'primary standby'],
  ['a switchover under way', { a: both, b: moving }, 'primary standby'],
  ['its own etcd alone', { a: both }, 'unknown unknown'],
  ['the witness alone', { [WITNESS]: both }, 'unknown unknown'],
  ['one etcd and the witness', { a: both, [WITNESS]: both }, 'primary standby'],
  ['a witness that knows of a failover', { a: both, [WITNESS]: onlyB }, 'disconnected unknown'],
  ['a serving node, with etcd down', { [SERVING_NODE]: both }, 'primary standby'],
  ['the only pile in sync', { a: onlyA }, 'primary disconnected'],
  ['a split brain', { a: onlyA, b: onlyB }, 'unknown unknown'],
  ['a witness that a force recovery left behind', { b: forced, [WITNESS]: onlyA }, 'disconnected primary'],
])('from %s, the roles are known as far as no commit can hide', (_, held, roles) => {
  const sightings = new Map(Object.entries(held).map(([source, config]) => [source, { config, askedMs: 10 }]));
  const rolesSince = (sinceMs: number) => ['a', 'b'].map((pile) => roleOf(pile, sightings, sinceMs)).join(' ');
  expect([rolesSince(10), rolesSince(11)]).toEqual([roles, 'unknown unknown']);
});
