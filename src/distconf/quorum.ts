import { type Clock, Deadline } from '../runtime/clock.js';
import { checkFormat, PilebridgeError } from '../runtime/errors.js';
import { Fault } from '../runtime/fault.js';
import { batches } from '../runtime/tasks.js';
import { HISTORY_GENERATIONS, type HistoryEntry, historyEntryOf } from './history.js';
import { HIGHEST_LEVEL, levelOf } from './level.js';
import type { QuorumStore } from './quorum-store.js';
import { EMPTY_RECORD, type QuorumRecord } from './record.js';

const HINT_FORMAT = 1;
/** No pile can have this name. */
export const WITNESS = '(witness)';

const RECORD_KEY = 'record';
const PROBE_KEY = '~probe';
/** etcd takes 128 operations in one transaction. */
const PUTS_PER_TRANSACTION = 100;

export interface JobEvent {
  time: string;
  pile: string;
  kind: string;
  subject: string;
  event: 'started' | 'stalled' | 'paused' | 'resumed' | 'done' | 'stopped';
  copiedBytes: number;
  detail: string | null;
}

export interface Comparison {
  id: string;
  /** Null until it has ended. */
  result: {
    time: string;
    checkedBytes: number;
    mismatches: number;
    repaired: number;
    unchecked: number;
    details: string[];
  } | null;
}

export type PulseCounts = [pile: string, count: number][];

/** Values that are only hints, kept beside the record. */
export interface Hints {
  /** The node that acts as this pile's controller. */
  controller: { node: string };
  /** In the witness: the leading pile rewrites it to show that it lives, while it finds another pile failing. */
  claim: { pile: string };
  /** In the witness: a count for each pile, which its controller raises every few seconds. */
  pulse: { counts: PulseCounts };
  /** The last pulse that this pile saw at that witness. The key lies past what nodes watch, so it wakes nobody. */
  '~pulse': { witness: string; counts: PulseCounts };
  /** Written through one list of endpoints and read through another, to tell whether both reach the same etcd. */
  '~mark': { id: string };
  /** What this pile's copy machine has done lately, oldest first. */
  events: { entries: JobEvent[] };
  /** In the leading pile: the verify that was last asked for. */
  verify: Comparison & { repair: boolean };
  /** In the leading pile: the background scrub. */
  scrub: Comparison;
  /** The nodes over which the leading pile spreads its tablets. */
  board: { pile: string; hosts: string[] };
}

export interface Stored<T> {
  value: T;
  revision: bigint;
}

/** Finds the history from a generation on, for a quorum that is about to skip it. */
export type HistorySource = (fromGeneration: number) => Promise<HistoryEntry[]>;

const historyKey = (generation: number): string => `history/${String(Math.max(0, generation)).padStart(12, '0')}`;
const historyPut = (entry: HistoryEntry): [string, string] => [historyKey(entry.generation), JSON.stringify(entry)];

export function describeQuorum(name: string): string {
  return name === WITNESS ? 'the witness' : `the etcd of pile ${name}`;
}

/**
 * One etcd quorum: a pile's etcd cluster, or the witness. It holds a record of the committed config and the open
 * proposals, the history of configs, and some hints. Every write is a compare-and-swap, and a committed config is
 * stored together with its history entry. Each record and hint names its quorum, so mixed-up endpoints are refused.
 *
 * `EtcdQuorums` holds one for each pile and one for the witness. Readers call `read`, and writers pass `update` one of
 * the rules in record.ts. Only `reset` replaces a record regardless of those rules.
 */
export class EtcdQuorum {
  constructor(
    readonly name: string,
    readonly store: QuorumStore,
    private readonly clock: Clock,
  ) {}

  async read(timeoutMs: number): Promise<Stored<QuorumRecord>> {
    const { value, revision } = await this.#get<QuorumRecord>(RECORD_KEY, timeoutMs);
    return { value: value ? { committed: value.committed, proposals: value.proposals } : EMPTY_RECORD, revision };
  }

  /**
   * Applies `rule` by compare-and-swap, and returns the record as it then is. After a lost reply the rule sees its
   * own result, so it must leave that alone.
   */
  async update(
    rule: (record: QuorumRecord) => QuorumRecord,
    timeoutMs: number,
    source?: HistorySource,
  ): Promise<QuorumRecord> {
    const deadline = new Deadline(this.clock, timeoutMs);
    do {
      const { value: before, revision } = await this.read(deadline.remainingMs);
      const after = rule(before);
      if (after === before) return before;
      if (await this.#swap(before, after, revision, deadline, source)) return after;
    } while (!deadline.passed());
    throw new Fault('UNREACHABLE', `${describeQuorum(this.name)} kept changing`);
  }

  /** Replaces the record and the history, whatever they hold, for as long as the record is `unwanted`. */
  async reset(
    record: QuorumRecord,
    timeoutMs: number,
    source: HistorySource,
    unwanted: (held: QuorumRecord) => boolean = () => true,
  ): Promise<void> {
    const deadline = new Deadline(this.clock, timeoutMs);
    do {
      const { value, revision } = await this.read(deadline.remainingMs);
      if (!unwanted(value)) return;
      const remove = { from: historyKey(0), to: 'history/~' };
      const guard = { key: RECORD_KEY, revision };
      if (!(await this.store.transact({ guard, puts: [], remove }, deadline.remainingMs))) continue;
      if (await this.#swap(EMPTY_RECORD, record, revision, deadline, source)) return;
    } while (!deadline.passed());
    throw new Fault('UNREACHABLE', `${describeQuorum(this.name)} kept changing`);
  }

  async history(fromGeneration: number, timeoutMs: number): Promise<HistoryEntry[]> {
    const values = await this.store.list({ from: historyKey(fromGeneration), to: 'history/~' }, timeoutMs);
    return values.map((value) => JSON.parse(value) as HistoryEntry);
  }

  /**
   * Throws unless the quorum takes writes. The guard never holds, so nothing is stored, but etcd checks its quota and
   * the user's rights, and commits the request to its log, as for any write.
   */
  async probe(timeoutMs: number): Promise<void> {
    await this.store.transact({ guard: { key: PROBE_KEY, revision: 1n }, puts: [[PROBE_KEY, '']] }, timeoutMs);
  }

  readHint<K extends keyof Hints>(key: K, timeoutMs: number): Promise<Stored<Hints[K] | null>> {
    return this.#get<Hints[K]>(key, timeoutMs);
  }

  swapHint<K extends keyof Hints>(key: K, revision: bigint, value: Hints[K], timeoutMs: number): Promise<boolean> {
    return this.store.transact({ guard: { key, revision }, puts: [[key, this.#encode(value)]] }, timeoutMs);
  }

  /** The history goes first and the record last, so a crash leaves entries that the next catch-up writes again. */
  async #swap(
    before: QuorumRecord,
    after: QuorumRecord,
    revision: bigint,
    deadline: Deadline,
    source?: HistorySource,
  ): Promise<boolean> {
    const guard = { key: RECORD_KEY, revision };
    const { committed, proposals } = after;
    // So an older command cannot commit without the newer checks.
    const format = Math.max(...[committed ?? {}, ...proposals].map(levelOf));
    const put: [string, string] = [RECORD_KEY, this.#encode({ committed, proposals }, format)];
    if (!committed || committed === before.committed) {
      return this.store.transact({ guard, puts: [put] }, deadline.remainingMs);
    }
    const oldest = committed.generation - HISTORY_GENERATIONS + 1;
    const from = Math.max(oldest, (before.committed?.generation ?? 0) + 1);
    const skipped = source && from < committed.generation ? await source(from) : [];
    for (const entries of batches(skipped, PUTS_PER_TRANSACTION)) {
      if (!(await this.store.transact({ guard, puts: entries.map(historyPut) }, deadline.remainingMs))) return false;
    }
    const remove = { from: historyKey(0), to: historyKey(oldest) };
    const puts = [put, historyPut(historyEntryOf(committed))];
    return this.store.transact({ guard, puts, ...(oldest > 1 && { remove }) }, deadline.remainingMs);
  }

  #encode(value: object, format = HINT_FORMAT): string {
    return JSON.stringify({ format, quorum: this.name, ...value });
  }

  async #get<T>(key: string, timeoutMs: number): Promise<Stored<T | null>> {
    const { value, revision } = await this.store.get(key, timeoutMs);
    if (value === null) return { value, revision };
    let parsed: (T & { format?: unknown; quorum?: unknown }) | null;
    try {
      parsed = JSON.parse(value) as typeof parsed;
    } catch {
      parsed = null;
    }
    checkFormat(`The ${key} in ${describeQuorum(this.name)}`, parsed?.format, HIGHEST_LEVEL);
    if (parsed?.quorum !== this.name) {
      throw new PilebridgeError(
        'BAD_CLUSTER_FILE',
        `What the file gives as ${describeQuorum(this.name)} is ${describeQuorum(String(parsed?.quorum))}.`,
        'Each pile, and the witness, needs an etcd cluster of its own. Correct the endpoints in the cluster file.',
      );
    }
    return { value: parsed, revision };
  }
}
