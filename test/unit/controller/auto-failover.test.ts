import { expect, test } from 'vitest';
import { DEFAULT_SETTINGS } from '../../../src/config/settings.js';
import { AutoFailover } from '../../../src/controller/auto-failover.js';
import { specOf } from '../../support/memory.js';
import { memoryDistconf } from '../../support/memory-quorums.js';

async function world() {
  const spec = {
    ...specOf('a', 'b', 'c'),
    witness: { etcd: ['witness.test:1'] },
    auto: { failover: true, rejoin: true },
  };
  const { distconf, first: config } = await memoryDistconf(spec);
  for (const node of config.nodes) node.storeId = node.name;
  const beat = (storeId: string) => ({ storeId, level: config.level, configId: config.id, waits: [], unreachable: [] });
  const peers = Object.fromEntries(
    config.nodes.map(({ name }) => [name, { seen: true, silentMs: 0, beat: beat(name) }]),
  );
  const clock = { nowMs: 0, monotonicMs: () => clock.nowMs };
  const pilotOf = (pile: string) =>
    new AutoFailover(clock, {
      node: `${pile}1`,
      bridge: { pile, config: () => config },
      distconf,
      settings: DEFAULT_SETTINGS,
      peer: (name) => peers[name],
    });
  const pilots = { a: pilotOf('a'), b: pilotOf('b'), c: pilotOf('c') };
  const decide = async (pile: string, silent = []) => (await pilots[pile].failover(config, silent))?.operation ?? null;
  const silence = (node: string, silentMs = 3000, seen = true) => (peers[node] = { seen, silentMs, beat: null });
  return { config, peers, clock, pilots, decide, silence };
}

test('the first standby takes over from a dead primary, and the second only if it does not', async () => {
  const { decide, silence, clock } = await world();
  silence('a1', 2999);
  expect(await decide('b')).toBeNull();
  silence('a1', 3000, false);
  expect(await decide('b'), 'it may still be starting').toBeNull();
  silence('a1');
  expect([await decide('b'), await decide('c')]).toEqual([{ kind: 'failover', piles: ['a'], newPrimary: 'b' }, null]);
  clock.nowMs += 3000;
  expect(await decide('c', ['b'])).toMatchObject({ piles: ['a', 'b'], newPrimary: 'c' });
});

test('a standby gives way to a primary that shows itself at the witness', async () => {
  const { decide, silence, peers } = await world();
  const { a1 } = peers;
  silence('a1', 1000);
  await decide('b');
  peers.a1 = a1;
  const { b1 } = peers;
  silence('b1', 1000);
  await decide('a');
  peers.b1 = b1;
  silence('a1');
  expect(await decide('b')).toBeNull();
});

test('the waits of a node on an older config accuse nobody, and staying there accuses the node', async () => {
  const { decide, peers } = await world();
  Object.assign(peers.a1.beat, { configId: 'older', waits: [{ pile: 'b', waitedMs: 60_000, cause: 'RACE' }] });
  expect([await decide('a'), await decide('b')]).toEqual([null, null]);
  peers.a1.behindMs = 6001;
  expect(await decide('b')).toMatchObject({ piles: ['a'] });
});

test('a pile is rejoined only after a whole cool-down without a relapse', async () => {
  const { config, pilots, clock, peers, silence } = await world();
  Object.assign(config.piles[1], { state: 'DISCONNECTED', autoDisconnected: true });
  const at = (nowMs: number) => ((clock.nowMs = nowMs), pilots.a.rejoin(config, () => true)?.operation ?? null);
  const { b1 } = peers;
  expect(at(0)).toBeNull();
  silence('b1');
  expect(at(59_000)).toBeNull();
  peers.b1 = b1;
  expect([at(60_000), at(119_999), at(120_000)]).toEqual([null, null, { kind: 'rejoin', pile: 'b' }]);
});
