import { expect, test } from 'vitest';
import { WITNESS } from '../../../src/distconf/quorum.js';
import { headOf } from '../../../src/distconf/survey.js';
import { describeStates } from '../../../src/piles/states.js';
import { specOf } from '../../support/memory.js';
import { memoryDistconf } from '../../support/memory-quorums.js';

const spec = { ...specOf('a', 'b'), witness: { etcd: ['witness.test:1'] } };
const drop = (pile: string, more = {}) => ({ kind: 'failover', piles: [pile], ...more });
const patience = { timeoutMs: 1000 };

async function withStaleB() {
  const world = await memoryDistconf(spec);
  world.etcd.b.down = true;
  await world.change(drop('b'));
  [world.etcd.a.down, world.etcd.b.down] = [true, false];
  return world;
}

test('a pile that was disconnected while it was down is refused, also with --without-witness', async () => {
  const { change } = await withStaleB();
  for (const withoutWitness of [false, true])
    await expect(change(drop('a', { withoutWitness }))).rejects.toMatchObject({ exitCode: 3 });
});

test('a writer that dies after any write of a failover leaves the other side unable to fork', async () => {
  for (const writes of [1, 2, 3, 4]) {
    const { etcd, change, quorums } = await memoryDistconf(spec);
    let count = 0;
    for (const store of [etcd.a, etcd.witness])
      store.beforeWrite = ({ puts }) => {
        if (puts.some(([key]) => key === 'record') && ++count > writes) throw new Error('killed');
      };
    etcd.b.down = true;
    await change(drop('b')).catch(() => {});
    for (const store of [etcd.a, etcd.witness]) store.beforeWrite = () => {};
    [etcd.a.down, etcd.b.down] = [true, false];
    const outcome = await change(drop('a')).then(
      () => 0,
      (error) => error.exitCode,
    );
    etcd.a.down = false;
    expect([outcome, headOf(await quorums.survey(patience)).generation > 0]).toEqual([writes === 1 ? 0 : 3, true]);
  }
});

test('an emptied witness vouches for nobody, and a stale pile does not refill it', async () => {
  const { etcd, change, quorums, first } = await withStaleB();
  etcd.witness.values.clear();
  await quorums.spread(first, await quorums.survey(patience));
  await expect(change(drop('a'))).rejects.toMatchObject({ exitCode: 4 });
  etcd.a.down = false;
  await change({ kind: 'update', set: [] });
  expect((await quorums.get(WITNESS).read(1000)).value.committed.piles[1].state).toBe('DISCONNECTED');
});

test('with the witness down only the disconnection of an in-sync pile waits for it', async () => {
  const { etcd, change } = await memoryDistconf(spec);
  etcd.witness.down = true;
  for (const operation of [drop('b'), { kind: 'update', set: [{ name: 'b', state: 'DISCONNECTED' }] }])
    await expect(change(operation)).rejects.toMatchObject({ exitCode: 4 });
  await change({ kind: 'takedown', pile: 'b' });
  expect(describeStates((await change(drop('b'))).piles)).toBe('a: PRIMARY, b: DISCONNECTED');
});

test('after a force recovery the witness is no split brain, and counts again once it is reset', async () => {
  const { change, quorums } = await withStaleB();
  const forced = await change({ kind: 'recover', pile: 'b' });
  const survey = await quorums.survey(patience);
  expect([headOf(survey).id, survey.silent.get(WITNESS)]).toEqual([forced.id, expect.stringContaining('epoch')]);
  await quorums.mendWitness(forced);
  expect((await quorums.survey(patience)).records.get(WITNESS).committed.id).toBe(forced.id);
});

test('while a change of witness is in doubt, the old one vouches for nobody', async () => {
  const { etcd, change } = await memoryDistconf(spec);
  let writes = 0;
  etcd.a.beforeWrite = () => (etcd.a.down = ++writes === 2);
  await change({ kind: 'maintain' }, { amend: (draft) => (draft.witness = ['other.test:1']) }).catch(() => {});
  await expect(change(drop('a'))).rejects.toMatchObject({ exitCode: 4 });
});

test('a late reset of the witness does not erase a failover that it has seen since', async () => {
  const { etcd, change, quorums } = await withStaleB();
  const forced = await change({ kind: 'recover', pile: 'b' });
  let later;
  etcd.witness.beforeWrite = async () => {
    etcd.witness.beforeWrite = () => {};
    await quorums.mendWitness(forced);
    later = await change({ kind: 'maintain' });
  };
  await quorums.mendWitness(forced);
  expect((await quorums.get(WITNESS).read(1000)).value.committed.id).toBe(later.id);
});
