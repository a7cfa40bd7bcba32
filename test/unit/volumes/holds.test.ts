import { expect, test } from 'vitest';
import { deferred } from '../../../src/runtime/tasks.js';
import { VolumeMachine } from '../../../src/volumes/tablet/machine.js';
import { block, start } from '../../support/memory-volume.js';
import { turns } from '../../support/turns.js';

const claim = (holder: string, more = {}) => ({ holder, force: false, ...more });

test('a new session starts only once the writes of the old one have ended, and those that queue never start', async () => {
  const { api, hooks, read, write } = await start();
  await write(0, 'zero');
  await api.take({ session: 'old', claim: claim('vm') });
  const gate = deferred();
  hooks.beforeCall = (_, method) => (method === 'writeRow' ? gate.promise : undefined);
  const send = (text: string) => api.write({ offsets: [0], data: [block(text)], sync: false, session: 'old' });
  const [, queued] = [send('under way'), send('queued').catch(({ code }) => code)];
  await turns();
  let answered = false;
  const taking = api.take({ session: 'new', claim: claim('vm') }).then(() => (answered = true));
  await expect.poll(async () => (await api.mark({})).holds.session).toBe('new');
  await turns();
  expect(answered).toBe(false);
  gate.resolve();
  await taking;
  expect([await queued, await read(0)]).toEqual(['FENCED', 'under way']);
});

test('a forced claim that was delayed takes nothing back', async () => {
  const { api } = await start();
  const forced = (holder: string, after: string) => claim(holder, { force: true, attach: { instance: holder, after } });
  await api.take({ session: 'retry', claim: forced('one', '') });
  await api.take({ session: 'rival', claim: forced('two', 'retry') });
  expect(await api.take({ session: 'late', claim: forced('one', '') })).toMatchObject({ refusal: 'overtaken' });
  expect(await api.take({ session: 'away', claim: forced('one', 'rival'), ifPrimary: 'b' })).toMatchObject({
    refusal: 'barred',
  });
  await api.release({ session: 'retry' });
  await api.breakHold({ holder: 'one' });
  expect((await api.mark({})).holds).toMatchObject({ session: 'rival', hold: { holder: 'two' }, barred: ['one'] });
});

test('a checkpoint keeps the hold and the newest bars, and has no new row before the first hold', () => {
  const [machine, restored] = [new VolumeMachine(), new VolumeMachine()];
  expect([...machine.rows()].map(([kind]) => kind)).toEqual(['lost']);
  for (let count = 0; count < 1005; count++)
    machine.apply(['take', `s${count}`, claim(`h${count}`, { force: true }), [1, 0]]);
  for (const row of machine.rows()) restored.restore(row);
  const { session, hold, barred } = restored.holds;
  expect([session, hold.holder, barred.length, barred[0], barred.at(-1)]).toEqual([
    's1004',
    'h1004',
    1000,
    'h4',
    'h1003',
  ]);
});
