import fc from 'fast-check';
import { expect, test } from 'vitest';
import { plan } from '../../../src/piles/planner.js';
import { hasOneLeader, isInSync, PILE_STATES } from '../../../src/piles/states.js';
import { PilebridgeError } from '../../../src/runtime/errors.js';

const pilesOf = (states: string) => states.split(' ').map((state, index) => ({ name: 'abcd'[index], state }));
const situation = (states: string, more = {}) => ({
  piles: pilesOf(states),
  intent: null,
  doubts: [],
  silentQuorums: new Map(),
  problems: new Map(),
  incomplete: new Map(),
  witness: 'none',
  ...more,
});

function outcome(states: string, operation, more = {}) {
  try {
    return plan(situation(states, more), operation)
      .piles.map(({ state }) => state)
      .join(' ');
  } catch (error) {
    if (error instanceof PilebridgeError) return error.exitCode;
    throw error;
  }
}

test('update allows exactly the edges of the table', () => {
  const table = {
    PRIMARY: 'SYNCHRONIZED DEMOTED SUSPENDED DISCONNECTED',
    SYNCHRONIZED: 'PRIMARY PROMOTED DEMOTED SUSPENDED DISCONNECTED',
    PROMOTED: 'PRIMARY SYNCHRONIZED DEMOTED SUSPENDED DISCONNECTED',
    DEMOTED: 'PRIMARY SYNCHRONIZED PROMOTED SUSPENDED DISCONNECTED',
    NOT_SYNCHRONIZED: 'SUSPENDED DISCONNECTED',
    SUSPENDED: 'DISCONNECTED NOT_SYNCHRONIZED',
    DISCONNECTED: 'NOT_SYNCHRONIZED',
  };
  const partner = (state: string) =>
    ({ PRIMARY: 'SYNCHRONIZED', PROMOTED: 'DEMOTED', DEMOTED: 'PROMOTED' })[state] ?? 'PRIMARY';
  for (const from of PILE_STATES) {
    for (const to of PILE_STATES) {
      const after = `${to} SYNCHRONIZED ${partner(to)}`;
      const legal = from === to || table[from].split(' ').includes(to);
      expect(
        outcome(`${from} ${partner(from)} SYNCHRONIZED`, { kind: 'update', set: pilesOf(after) }),
        `${from} to ${to}`,
      ).toBe(legal ? after : 3);
    }
  }
});

const failover = (piles: string, more = {}) => ({ kind: 'failover', piles: [...piles], ...more });

test.each([
  ['PRIMARY SYNCHRONIZED SYNCHRONIZED', failover('a'), {}, 2],
  ['PRIMARY SYNCHRONIZED SYNCHRONIZED', failover('ab'), {}, 'DISCONNECTED DISCONNECTED PRIMARY'],
  ['DEMOTED PROMOTED SYNCHRONIZED', failover('b'), {}, 'PRIMARY DISCONNECTED SYNCHRONIZED'],
  ['PRIMARY NOT_SYNCHRONIZED', failover('a'), {}, 3],
  ['PRIMARY NOT_SYNCHRONIZED', failover('a', { force: true }), {}, 'DISCONNECTED PRIMARY'],
  ['PRIMARY SYNCHRONIZED', failover('a'), { doubts: [pilesOf('PRIMARY SUSPENDED')] }, 3],
  [
    'PRIMARY SYNCHRONIZED SYNCHRONIZED',
    failover('a'),
    { doubts: [pilesOf('PRIMARY SYNCHRONIZED DISCONNECTED')] },
    'DISCONNECTED PRIMARY DISCONNECTED',
  ],
  [
    'PRIMARY SYNCHRONIZED NOT_SYNCHRONIZED',
    { kind: 'switchover', newPrimary: 'b' },
    { silentQuorums: new Map([['c', 'does not answer']]) },
    'DEMOTED PROMOTED DISCONNECTED',
  ],
  [
    'PRIMARY SYNCHRONIZED',
    { kind: 'switchover', newPrimary: 'b' },
    { silentQuorums: new Map([['b', 'does not answer']]) },
    4,
  ],
  ['DEMOTED PROMOTED', { kind: 'cancel-switchover', newPrimary: 'b' }, {}, 'PRIMARY SYNCHRONIZED'],
  ['PRIMARY DISCONNECTED', { kind: 'takedown', pile: 'a' }, {}, 3],
  ['PRIMARY NOT_SYNCHRONIZED', { kind: 'finish-sync', pile: 'b' }, { doubts: [pilesOf('PRIMARY DISCONNECTED')] }, 3],
])('%s, %j, %j: %s', (states, operation, more, expected) => expect(outcome(states, operation, more)).toBe(expected));

test('no operation of an operator loses the one leader, or puts a pile in sync', () => {
  const name = fc.constantFrom('a', 'b', 'c', 'd');
  const kind = fc.constantFrom('switchover', 'cancel-switchover', 'failover', 'takedown', 'rejoin');
  const states = fc.array(fc.constantFrom(...PILE_STATES), { minLength: 4, maxLength: 4 }).map((all) => all.join(' '));
  const operations = fc.record({ kind, pile: name, newPrimary: name, piles: fc.uniqueArray(name, { minLength: 1 }) });
  const property = fc.property(
    states.filter((all) => hasOneLeader(pilesOf(all))),
    operations,
    (before, operation) => {
      const after = outcome(before, operation);
      if (typeof after === 'number') return;
      expect(hasOneLeader(pilesOf(after))).toBe(true);
      expect(
        pilesOf(after).filter(({ state }, index) => isInSync(state) && !isInSync(pilesOf(before)[index].state)),
      ).toEqual([]);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 3000 });
});
