// Checks what clients saw. An operation has `startMs`, `endMs` and a `result`, which is `unknown` if it got no clear answer.
const MAX_CANDIDATES = 20_000;

const describe = (operation) => JSON.stringify(operation);

/** What S3 answers to a write, given the key's value. A condition is null, one of three words, or `{ is: value }`. */
function answerTo({ condition = null }, value) {
  if (condition === null) return 'done';
  if (condition === 'absent') return value === null ? 'done' : 'unmet';
  if (condition === 'unheld') return value === 'held' ? 'locked' : 'done';
  return value === null ? 'no-such-key' : condition === 'present' || value === condition.is ? 'done' : 'unmet';
}

/** For each key that an operation says something about, the test of its value just before. */
function demandsOf(operation, keys) {
  const { kind, key, result } = operation;
  if (kind === 'census') return Object.entries(result).map(([one, is]) => [one, (value) => is === (value !== null)]);
  if (kind === 'list') return keys.map((listed) => [listed, (value) => value === (result[listed] ?? null)]);
  return [[key, (value) => (kind === 'get' ? value === result : answerTo(operation, value) === result)]];
}

/**
 * The ways to pass a test by letting writes of unknown outcome land now. They may land at any later time, so it is
 * enough to try them where they are needed, and a write without a condition only first.
 */
function* landings(candidate, key, test, unknown, first = true) {
  const value = candidate.values[key] ?? null;
  if (test(value)) return yield candidate;
  const tried = new Set();
  for (const write of unknown) {
    if (write.key !== key || write.value === value || candidate.landed.includes(write) || (!first && !write.condition))
      continue;
    const effect = describe([write.value, write.condition]);
    if (answerTo(write, value) !== 'done' || tried.has(effect)) continue;
    tried.add(effect);
    yield* landings(
      { ...candidate, values: { ...candidate.values, [key]: write.value }, landed: [...candidate.landed, write] },
      key,
      test,
      unknown,
      false,
    );
  }
}

/**
 * Null if one bucket's history is linearizable, as a whole. A `write` of the value null is a delete. It follows all
 * states that the bucket may be in, and orders an operation only when one ends.
 */
export function checkObjects(history) {
  const keys = [
    ...new Set(
      history.flatMap(({ kind, key, result }) =>
        kind !== 'list' && kind !== 'census' ? key : result === 'unknown' ? [] : Object.keys(result),
      ),
    ),
  ];
  const events = history
    .flatMap((operation, id) => [
      { atMs: operation.startMs, ends: false, operation, id },
      ...(operation.result === 'unknown' ? [] : [{ atMs: operation.endMs, ends: true, operation, id }]),
    ])
    .sort((left, right) => left.atMs - right.atMs || left.ends - right.ends);
  const open = new Map();
  let unknown = [];
  let candidates = [{ values: {}, done: [], landed: [] }];

  for (const { ends, operation, id } of events) {
    if (!ends) {
      if (operation.result !== 'unknown') open.set(id, operation);
      else if (operation.kind === 'write') unknown.push(operation);
      continue;
    }
    const best = new Map();
    const isNew = ({ values, done, landed }) => {
      const state = describe([keys.map((key) => values[key]), done]);
      const rivals = best.get(state) ?? [];
      // One that has used up fewer of the unknown writes can do all that this one can.
      if (rivals.some((rival) => rival.every((write) => landed.includes(write)))) return false;
      return Boolean(best.set(state, [...rivals, landed]));
    };
    const queue = candidates.sort((left, right) => left.landed.length - right.landed.length).filter(isNew);
    for (const candidate of queue) {
      if (queue.length > MAX_CANDIDATES) return `too many orders to try at ${describe(operation)}`;
      for (const [other, next] of candidate.done.includes(id) ? [] : open) {
        if (candidate.done.includes(other)) continue;
        const ready = demandsOf(next, keys).reduce(
          (some, [key, test]) => some.flatMap((one) => [...landings(one, key, test, unknown)]),
          [candidate],
        );
        const changes = next.kind === 'write' && next.result === 'done' ? { [next.key]: next.value } : {};
        const done = [...candidate.done, other].sort();
        queue.push(
          ...ready.map(({ values, landed }) => ({ values: { ...values, ...changes }, done, landed })).filter(isNew),
        );
      }
    }
    const before = candidates;
    candidates = queue.filter(({ done }) => done.includes(id));
    if (candidates.length === 0) return `no order explains ${describe(operation)}, after ${describe(before[0].values)}`;
    const settled = candidates[0].landed.filter((write) => candidates.every(({ landed }) => landed.includes(write)));
    const unsettled = (writes) => (settled.length > 0 ? writes.filter((write) => !settled.includes(write)) : writes);
    candidates = candidates.map(({ values, done, landed }) => ({
      values,
      done: done.filter((other) => other !== id),
      landed: unsettled(landed),
    }));
    unknown = unsettled(unknown);
    open.delete(id);
  }
  return null;
}

/**
 * Null if the history of one key's versions is linearizable. Each version is a key of its own to `checkObjects`, and is
 * `free` or `held`. `versions` lists them newest first, and `current` reads the newest. Both become a census, which says
 * of some versions whether they exist.
 */
export function checkVersions(history) {
  const puts = new Map(
    history.filter(({ kind, condition }) => kind === 'write' && !condition).map((put) => [put.key, put]),
  );
  const isOlder = (one, other) => puts.get(one)?.result === 'done' && puts.get(one).endMs < puts.get(other)?.startMs;
  const operations = [];
  for (const operation of history) {
    const { kind, result } = operation;
    if (kind === 'write' || kind === 'get') operations.push(operation);
    else if (result !== 'unknown') {
      const shown = [result ?? []].flat();
      if (
        new Set(shown).size < shown.length ||
        shown.some((one, at) => shown.slice(at).some((other) => isOlder(one, other)))
      )
        return `no order of the puts explains ${describe(operation)}`;
      const absent = [...puts.keys()].filter((one) => kind === 'versions' || result === null || isOlder(result, one));
      const census = [...absent.map((one) => [one, false]), ...shown.map((one) => [one, true])];
      operations.push({ ...operation, kind: 'census', result: Object.fromEntries(census) });
    }
  }
  return checkObjects(operations);
}

/**
 * Null if one client's history of its blocks holds: flushed data is kept, reads are stable, and an unflushed write is
 * lost only in a power loss, after which its connection's flush fails. The client makes one request at a time.
 */
export function checkBlocks(history, { powerLossesMs, deathsMs }) {
  const blocks = new Map();
  /** `now` may be read. `older` was overwritten without a flush, and `late` may yet land. */
  const stateOf = (block) =>
    blocks.get(block) ?? blocks.set(block, { now: [null], older: [], late: [], sinceMs: 0, writer: null }).get(block);
  const within = (times, fromMs, toMs) => times.some((atMs) => atMs >= fromMs && atMs <= toMs);
  const owed = new Map();

  for (const operation of history) {
    const { kind, result, connection, startMs, endMs, value } = operation;
    if (kind === 'flush' && result !== 'unknown') {
      if (result === 'done' && owed.has(connection))
        return `${describe(operation)} hides the loss in ${describe(owed.get(connection))}`;
      if (result === 'lost' && !within(deathsMs, 0, endMs))
        return `${describe(operation)} reports a loss, but no node has died`;
      owed.delete(connection);
      for (const state of blocks.values()) {
        const vouched = result === 'done' && state.writer === connection;
        if (!vouched && within(powerLossesMs, state.sinceMs, endMs)) state.now = [...state.now, ...state.older];
        state.writer = null;
        if (result === 'done') state.older = [];
      }
    }
    for (const [index, block] of (operation.blocks ?? []).entries()) {
      const state = stateOf(block);
      const overwrite = (by) => {
        if (state.older.length === 0) state.sinceMs = by.startMs;
        Object.assign(state, { older: [...state.older, ...state.now], now: [by.value] });
      };
      if (kind === 'write' && result === 'unknown') state.late.push({ value, startMs });
      else if (kind === 'write' && result === 'done') {
        overwrite(operation);
        Object.assign(state, operation.sync ? { older: [], writer: null } : { writer: connection });
      } else if (kind === 'read' && result !== 'unknown') {
        const found = result[index];
        const late = state.late.findIndex((write) => write.value === found);
        if (state.now.includes(found))
          Object.assign(state, { now: [found], older: state.older.length > 0 ? [...state.older, ...state.now] : [] });
        else if (late >= 0) {
          overwrite(state.late.splice(late, 1)[0]);
          state.writer = null;
        } else if (state.older.includes(found) && within(powerLossesMs, state.sinceMs, endMs)) {
          if (state.writer !== null) owed.set(state.writer, operation);
          state.now = [found];
        } else return `block ${block} should hold one of ${describe(state.now)} in ${describe(operation)}`;
      }
    }
  }
  return null;
}
