import { expect, test } from 'vitest';
import { SwitchoverTimer } from '../../../src/controller/switchover-timer.js';

function timerAt(nowMs: number, newPrimary = 'b') {
  const clock = { nowMs, wallMs: () => clock.nowMs };
  const timer = new SwitchoverTimer(clock);
  const config = {
    id: 'one',
    piles: [
      { name: 'a', state: 'PRIMARY' },
      { name: 'b', state: 'SYNCHRONIZED' },
    ],
    scheduled: { newPrimary, at: new Date(0).toISOString(), actor: 'someone', missed: null },
  };
  const outcome = () => {
    const [decision, draft] = [timer.due(config), structuredClone(config)];
    decision?.amend(draft);
    return [decision?.operation.kind, draft.scheduled?.missed];
  };
  return { clock, due: () => timer.due(config), outcome };
}

test.each([
  [-1, 'b', [undefined, null]],
  [0, 'b', ['switchover', undefined]],
  [60_000, 'b', ['switchover', undefined]],
  [60_001, 'b', ['maintain', expect.stringContaining('within 60s')]],
  [0, 'a', ['maintain', undefined]],
])('%i ms after its time, a switchover to %s gives %j', (nowMs, newPrimary, expected) => {
  expect(timerAt(nowMs, newPrimary).outcome()).toEqual(expected);
});

test('one that was refused is not tried again, and a controller that was frozen does not go through with it', () => {
  const { clock, due, outcome } = timerAt(0);
  const decision = due();
  decision.onRefusal(new Error('b is down'));
  expect(outcome()).toEqual(['maintain', 'b is down']);
  clock.nowMs = 3_600_000;
  expect(() => decision.onPlan()).toThrow('within 60s');
});
