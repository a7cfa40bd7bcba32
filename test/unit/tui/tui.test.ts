import { render } from 'ink-testing-library';
import { createElement } from 'react';
import { expect, onTestFinished, test } from 'vitest';
import { App } from '../../../src/tui/app.js';
import { sparkline } from '../../../src/tui/traffic.js';

function snapshotOf(pileCount: number, nodeCount: number) {
  const piles = [...'abcdefgh'.slice(0, pileCount)].map((name, index) => ({
    name,
    state: index === 0 ? 'PRIMARY' : 'SYNCHRONIZED',
    reachable: true,
    generation: 7,
    failed: index === 0,
    submode: null,
    nodes: Array.from({ length: nodeCount }, (_, node) => ({
      name: `${name}${node + 1}`,
      up: index > 0 || node < nodeCount - 1,
      usedBytes: 0,
    })),
  }));
  const status = {
    health: 'unavailable',
    generation: 7,
    piles,
    links: [],
    witness: null,
    jobs: [],
    volumes: [],
    problems: ['It is down.'],
    next: 'pilebridge failover',
  };
  const time = '2030-01-01T00:00:00Z';
  const history = [{ id: 'id', generation: 7, time, piles, actor: 'me', reason: 'odd\x1b[2J\nreason' }];
  return { time, status, error: null, silentMs: {}, history, samples: [] };
}

async function show(overview, change = null) {
  const ink = render(
    createElement(App, { name: 'unit', overview, size: { columns: 80, rows: 24 }, change, hasKeys: true }),
  );
  onTestFinished(ink.unmount);
  await new Promise(setImmediate);
  const press = async (key: string, text: string) => {
    ink.stdin.write(key);
    await expect.poll(ink.lastFrame).toContain(text);
  };
  return { frame: () => ink.lastFrame().replace(/\p{Cc}\[\d+m/gu, ''), press };
}

test.each([
  [2, 1],
  [3, 64],
  [8, 7],
])('%i piles of %i nodes fit 80x24, with the trouble in words', async (piles, nodes) => {
  const frame = (await show(snapshotOf(piles, nodes))).frame();
  expect(frame.split('\n')).toHaveLength(24);
  expect(Math.max(...frame.split('\n').map(({ length }) => length))).toBeLessThanOrEqual(80);
  for (const text of [
    'SERVICE PAUSED',
    'Next: pilebridge failover',
    'Pile a  FAILED',
    piles > 3 ? '6 of 7' : `a${nodes} DOWN`,
    'odd\\u001b[2J\\u000areason',
  ])
    expect(frame).toContain(text);
});

test('keys plan first, act only on "y", and hold the change to the planned generation', async () => {
  const calls = [];
  const { press } = await show(snapshotOf(3, 1), async (operation, options) => {
    calls.push([operation, options]);
    return { changed: true, generation: 7, piles: [], warnings: [] };
  });
  for (const [answer, text] of [
    ['\r', 'q quit'],
    ['y', 'Done'],
  ]) {
    await press('f', 'Disconnect which pile?');
    await press('\r', 'Which pile becomes PRIMARY?');
    await press('2', 'Go ahead?');
    await press(answer, text);
  }
  const operation = { kind: 'failover', piles: ['a'], newPrimary: 'c' };
  expect(calls).toEqual(
    [{ dryRun: true }, { dryRun: true }, { expectGeneration: 7 }].map((options) => [operation, options]),
  );
});

test('read-only offers no action', async () => {
  const { press, frame } = await show(snapshotOf(2, 1));
  await press('f', 'read-only');
  expect(frame()).not.toMatch(/which pile|f failover/);
});

test('a sparkline keeps the newest values, and shows zero as a gap', () => {
  expect([sparkline([99, 7, 0, 1], 3), sparkline([0, 0], 9)]).toEqual(['▇ ▁', '  ']);
});

test('a sparkline shows any peak at full height', () => {
  const peaks = Array.from({ length: 1000 }, (_, at) => (at + 1) / 1.003);
  expect(new Set(peaks.map((peak) => sparkline([peak], 1)))).toEqual(new Set(['▇']));
});
