// npm run explore: the commit protocol through every interleaving of the casts of writers below.
import { parseArgs } from 'node:util';
import { parseClusterFile } from '../../dist/config/cluster-file.js';
import { Distconf } from '../../dist/distconf/distconf.js';
import { EtcdQuorum, WITNESS } from '../../dist/distconf/quorum.js';
import { EtcdQuorums } from '../../dist/distconf/quorums.js';
import { systemClock } from '../../dist/runtime/clock.js';
import { EtcdKeys } from '../support/memory-stores.js';
import { Dice } from './dice.js';
import { explore } from './explorer.js';
import { Writer } from './writer.js';

/** A site such as `c2` is another one for pile c. */
function fileOf(sites, witness) {
  const node = (name) => ({ name, dataDir: name, interconnect: `${name}:1`, s3: `${name}:2`, admin: `${name}:3` });
  const piles = sites.map((site) => ({ name: site[0], etcd: [`${site}:4`], nodes: [node(`${site}1`)] }));
  const file = {
    version: 1,
    name: 'x',
    piles,
    pools: [{ name: 'x', groups: 1 }],
    ...(witness && { witness: { etcd: ['w:1'] } }),
  };
  return parseClusterFile(Buffer.from(JSON.stringify(file)), 'x');
}

/** The quorums after a cluster was created and taken through some operations. */
async function prepare(names, witness, operations) {
  const spec = fileOf(names, witness);
  const keys = Object.fromEntries(
    [...new Set([...names, 'b', 'c', 'c2']), ...(witness ? [WITNESS] : [])].map((name) => [name, new EtcdKeys()]),
  );
  const open = (name) => new EtcdQuorum(name, keys[name], systemClock);
  const quorums = new EtcdQuorums(spec, systemClock, open);
  const distconf = new Distconf(quorums, systemClock, new Dice(1));
  const author = { actor: '', reason: '' };
  let { config } = await distconf.create(spec, author, 1000);
  const stores = () => new Map(config.nodes.map(({ name }) => [name, { storeId: name, empty: true }]));
  const amend = (draft) => draft.nodes.forEach((known) => (known.storeId = known.name));
  for (const operation of [{ kind: 'maintain' }, ...operations])
    ({ config } = await distconf.change({ ...author, operation, stores, amend, timeoutMs: 1000 }));
  return { spec, keys, own: config };
}

const failover = (piles, newPrimary, unheard = piles) => ({
  operation: { kind: 'failover', piles, newPrimary },
  unheard,
});
const plain = (kind, fields = {}) => ({ operation: { kind, ...fields } });
const apply = (...sites) => ({ ...plain('maintain'), sites });
const UPKEEP = plain('upkeep');

/** For each starting point: the operations that lead there, the planned change that goes on from it, and the failovers. */
function* castsFor(names) {
  const others = (name) => names.filter((other) => other !== name);
  const failovers = [
    ...names.map((name) => failover(others(name), name)),
    ...(names.length > 2
      ? [failover(['a'], 'b'), failover(['b'], 'a'), failover(['a'], 'c')]
      : [failover(['a'], 'b', []), failover(['b'], 'a', [])]),
  ];
  const away = [{ kind: 'failover', piles: ['b'] }];
  const starts = [
    [[], [plain('switchover', { newPrimary: 'b' }), plain('takedown', { pile: 'b' })]],
    [[{ kind: 'switchover', newPrimary: 'b' }], [plain('finish-switchover'), plain('cancel-switchover')]],
    [away, [plain('rejoin', { pile: 'b' })]],
    [[...away, { kind: 'rejoin', pile: 'b' }], [plain('finish-sync', { pile: 'b' })]],
  ];
  for (const [before, planned] of starts) {
    const all = [...planned, ...(before.length === 0 ? failovers : [])];
    for (const [index, first] of all.entries()) {
      const seconds = [...planned, ...failovers].slice(index + 1);
      for (const second of [...seconds, UPKEEP]) {
        // With three piles, a lost reply among writers who share most quorums would take hours.
        const shared = names.filter((name) => [first, second].every(({ unheard = [] }) => !unheard.includes(name)));
        yield { before, cast: [first, second], losses: names.length > 2 && shared.length > 1 ? 0 : 1 };
      }
    }
    for (const first of planned) yield { before, cast: [first, ...failovers.slice(0, 2)], losses: 0 };
  }
}

/** Piles are added, removed and rebuilt, against failovers, rejoins and each other. */
function* siteCastsFor(names) {
  const rivalsOf = (change, rivals) => [...rivals, UPKEEP].map((rival) => [change, rival]);
  const failovers = [failover(['a'], 'b'), failover(['b'], 'a')];
  if (names.length === 1)
    for (const cast of rivalsOf(apply('a', 'b'), [apply('a', 'c')])) yield { before: [], cast, losses: 1 };
  if (names.length === 2) {
    for (const cast of rivalsOf(apply('a', 'b', 'c'), [...failovers, apply('a', 'b', 'c2')]))
      yield { before: [], cast, losses: cast[1].unheard ? 1 : 0 };
    for (const cast of rivalsOf(apply('a'), [plain('rejoin', { pile: 'b' }), failover(['a'], 'b')]))
      yield { before: [{ kind: 'failover', piles: ['b'] }], cast, losses: 1 };
  }
  if (names.length < 3) return;
  const before = [{ kind: 'failover', piles: ['c'] }];
  for (const change of [apply('a', 'b'), apply('a', 'b', 'c2')]) {
    for (const cast of rivalsOf(change, [...failovers, plain('rejoin', { pile: 'c' })]))
      yield { before, cast, losses: cast[1].unheard ? 1 : 0 };
    yield { before, cast: [change, ...failovers], losses: 0 };
  }
}

/** Yields each cast's result. `wanted` chooses among the casts. */
async function* exploreAll(wanted = () => true) {
  for (const names of [['a'], ['a', 'b'], ['a', 'b', 'c']]) {
    for (const witness of [false, true]) {
      for (const { before, cast, losses } of [...(names.length > 1 ? castsFor(names) : []), ...siteCastsFor(names)]) {
        const words = cast.map(
          ({ operation, sites, unheard = [] }) =>
            `${sites ? `apply ${sites}` : Object.values(operation).join(' ')}${unheard.length > 0 ? ' (cut off)' : ''}`,
        );
        const title = `${names.length} piles, ${witness ? 'a' : 'no'} witness, after [${before.map(({ kind }) => kind)}]: ${words.join(' | ')}`;
        if (!wanted(title)) continue;
        const { spec, keys, own } = await prepare(names, witness, before);
        // A failover's first attempt may only abort what is in its way.
        const writers = cast.map(
          (role, index) =>
            new Writer(
              'pqr'[index],
              { spec, own, ...role, file: role.sites && fileOf(role.sites, witness) },
              role.unheard && new Writer('PQR'[index], { spec, own, ...role }),
            ),
        );
        yield { title, ...(await explore({ keys, committed: [own], writers, witness, losses })) };
      }
    }
  }
}

if (process.argv[1] === import.meta.filename) {
  const { values } = parseArgs({ options: { only: { type: 'string', default: '' } } });
  const totals = { casts: 0, states: 0 };
  for await (const { title, states, breach } of exploreAll((title) => new RegExp(values.only).test(title))) {
    console.log(`${String(states).padStart(9)}  ${title}`);
    Object.assign(totals, { casts: totals.casts + 1, states: totals.states + states });
    if (!breach) continue;
    console.log(`A promise is broken: ${breach}`);
    process.exit(1);
  }
  console.log(`No breach in ${totals.states} states of ${totals.casts} casts.`);
}
