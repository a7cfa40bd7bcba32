import { areDiverged, hasInLineage } from '../../dist/distconf/lineage.js';
import { describeStates, isConnected, isInSync, pilesWhere, stateOf } from '../../dist/piles/states.js';
import { EtcdKeys } from '../support/memory-stores.js';
import { revivalIn } from './commits.js';
import { UNREACHABLE } from './writer.js';

const describe = (config) => `${config.id} (${describeStates(config.piles)})`;

/** `committed` has every config that any quorum ever held as committed. */
function breachIn(committed, writers, witness) {
  for (const later of committed) {
    const revival = revivalIn(committed, later);
    if (revival) return revival;
    for (const earlier of committed.filter((config) => config !== later)) {
      const shared = pilesWhere(later.piles, isConnected).some((pile) => isConnected(stateOf(earlier.piles, pile)));
      if (areDiverged(earlier, later) && (witness || shared))
        return `${describe(earlier)} and ${describe(later)} have diverged`;
      if (!hasInLineage(later, earlier)) continue;
      if (later.generation <= earlier.generation)
        return `${describe(later)} has no higher generation than ${describe(earlier)}`;
      const synced = committed.some(
        (config) =>
          config.reason === 'finish-sync' &&
          config !== earlier &&
          hasInLineage(config, earlier) &&
          hasInLineage(later, config),
      );
      const disowned = earlier.piles.find(({ name }) => later.piles.every((pile) => pile.name !== name));
      if (disowned && !writers.some(({ writer }) => writer.removes(disowned.name)))
        return `${describe(later)} lacks pile ${disowned.name}, which nobody removed`;
      const stale = pilesWhere(later.piles, isInSync).find((pile) => !isInSync(stateOf(earlier.piles, pile)));
      if (stale && !synced) return `pile ${stale} is in sync in ${describe(later)}, after ${describe(earlier)}`;
    }
  }
  const isCommitted = (id) => committed.some((config) => config.id === id);
  for (const { outcome, proposals } of writers.filter((writer) => writer.outcome)) {
    if (outcome.error) return outcome.error.stack;
    if (outcome.id && !isCommitted(outcome.id)) return `${outcome.id} was reported as committed, and is not`;
    // Only a timeout leaves the outcome open.
    const hidden = outcome.code !== 'TIMEOUT' && proposals.find((id) => id !== outcome.id && isCommitted(id));
    if (hidden) return `${hidden} is committed, and its writer reported ${outcome.code ?? outcome.id}`;
  }
  return null;
}

/**
 * Takes writers through every order of their calls to the quorums. A writer that dies is one that is never served
 * again, so checking each state on the way covers that. Up to `losses` calls get no answer, before or after they took effect.
 */
export async function explore({ keys, committed, writers, witness, losses }) {
  const numbers = new Map();
  const numberOf = (text) => numbers.get(text) ?? numbers.set(text, numbers.size).get(text);
  const textOf = (answer) =>
    numberOf(
      typeof answer === 'object' && !Array.isArray(answer) ? `${answer.revision} ${answer.value}` : String(answer),
    );
  const stores = new Map();
  const storeOf = (etcd) => {
    const number = numberOf(
      [...etcd.values]
        .map(([key, held]) => `${key} ${textOf(held)}`)
        .sort()
        .join(),
    );
    const record = etcd.get('record').value;
    return (
      stores.get(number) ??
      stores
        .set(number, { number, etcd, committed: record && JSON.parse(record).committed, served: new WeakMap() })
        .get(number)
    );
  };
  const serve = (store, call) => {
    if (!store.served.has(call)) {
      const etcd = call.method === 'transact' ? new EtcdKeys(store.etcd.values) : store.etcd;
      const answer = etcd[call.method](call.request);
      store.served.set(call, { answer, text: textOf(answer), after: answer === true ? storeOf(etcd) : store });
    }
    return store.served.get(call);
  };

  const first = {
    stores: Object.fromEntries(Object.entries(keys).map(([name, etcd]) => [name, storeOf(etcd)])),
    states: await Promise.all(writers.map((writer) => writer.start())),
    committed,
    losses,
    step: null,
  };
  const seen = new Set();
  const tally = { states: 0, forks: 0, doubts: 0 };
  for (const stack = [first]; stack.length > 0;) {
    const at = stack.pop();
    tally.states += 1;
    if (at.news) {
      const breach = breachIn(at.committed, [at.reached, ...at.states], witness);
      const steps = [];
      for (let back = at; breach && back.step; back = back.before) steps.unshift(back.step);
      if (breach) return { ...tally, breach: `${breach}, after: ${steps.join('; ')}` };
      const newest = at.committed.at(-1);
      tally.forks += Number(at.committed.some((config) => areDiverged(config, newest)));
      tally.doubts += Number(newest.lineage.at(-1) !== newest.parentId);
    }
    const moves = at.states.flatMap((state, index) => state.calls.map((call) => [index, state, call]));
    // A breach never heals, so the order of a call need not vary against those that can never meet it.
    const lonely = moves.find(([index, , { quorum }]) =>
      at.states.every(({ outcome, writer }, other) => other === index || outcome || writer.unheard.includes(quorum)),
    );
    for (const [index, state, call] of lonely ? moves.filter((move) => move[2].quorum === lonely[2].quorum) : moves) {
      const before = at.stores[call.quorum];
      const { answer, text, after } = serve(before, call);
      const ways = [[after, answer, text, 0]];
      if (at.losses > 0) ways.push([before, UNREACHABLE, 'lost', 1]);
      // A swap that was sent twice answers no, though the first took effect.
      if (at.losses > 0 && after !== before)
        ways.push([after, UNREACHABLE, 'lost', 1], [after, false, textOf(false), 1]);
      for (const [store, given, told, lost] of ways) {
        const reached = state.next.get(`${call.id}=${told}`) ?? (await state.writer.after(state, call, given, told));
        const { retry } = state.writer;
        const states = at.states.with(index, retry && reached.outcome?.again ? await retry.start() : reached);
        const fresh = store.committed && !at.committed.some(({ id }) => id === store.committed.id);
        const next = {
          stores: { ...at.stores, [call.quorum]: store },
          states,
          committed: fresh ? [...at.committed, store.committed] : at.committed,
          losses: at.losses - lost,
        };
        const key = `${Object.values(next.stores).map(({ number }) => number)} ${states.map(({ number }) => number)} ${next.losses} ${next.committed.map(({ id }) => numberOf(id))}`;
        if (seen.has(key)) continue;
        seen.add(key);
        const step = `${state.writer.name}: ${call.id}${lost ? (store === before ? ', lost' : ', applied and lost') : ''}`;
        stack.push(Object.assign(next, { before: at, step, news: fresh || reached.outcome, reached }));
      }
    }
  }
  return { ...tally, breach: null };
}
