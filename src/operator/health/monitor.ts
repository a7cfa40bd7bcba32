import type { ClusterSpec } from '../../config/schema.js';
import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import { type HistoryEntry, historyEntryOf } from '../../distconf/history.js';
import { headsOf } from '../../distconf/lineage.js';
import type { EtcdQuorums } from '../../distconf/quorums.js';
import { committedIn, onlyOf, type Survey, withoutStrays } from '../../distconf/survey.js';
import type { Traffic } from '../../frontends/traffic-meter.js';
import { systemClock as clock } from '../../runtime/clock.js';
import { type ErrorCode, PilebridgeError } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { Notifier } from '../../runtime/notifier.js';
import { systemRandom as random } from '../../runtime/random.js';
import { childRuntime, type Runtime, serviceForEach, SILENT, startRoutine } from '../../runtime/runtime.js';
import { askNodeOf, askNode, REPORT_TIMEOUT_MS, type Reports } from '../nodes/reports.js';
import { type Status, statusOf } from './status.js';

/** A quorum's watch prompts a read at once. The poll is for a watch that has fallen silent. */
const POLL_MS = 500;
const SAMPLE_MS = 1000;
const MAX_SAMPLES = 300;
const HISTORY_ENTRIES = 50;

/** One second of client traffic, over all nodes. */
export interface Sample {
  requestsPerSecond: number;
  bytesPerSecond: number;
  /** The mean, or 0 without requests. */
  latencyMs: number;
}

export interface Overview {
  time: string;
  /** The last that could be had. With `error`, it is stale. */
  status: Status | null;
  error: { code: ErrorCode; message: string; hint: string } | null;
  /** For each pile of which nothing answers: for how long. */
  silentMs: Record<string, number>;
  /** The most recent entries, oldest first. */
  history: HistoryEntry[];
  samples: Sample[];
}

/** Follows every quorum and node by itself, so that a frozen one holds up no news of the others. */
class Monitor {
  readonly changes = new Notifier();
  readonly #survey: Survey = { records: new Map(), silent: new Map() };
  readonly #reports: Reports = new Map();
  /** Null once each source has answered or failed. */
  #unasked: Set<string> | null = new Set();
  /** The newest configs that the quorums have shown. */
  #heads: ClusterConfig[] = [];
  readonly #heardMs = new Map<string, number>();
  readonly #startMs = clock.monotonicMs();
  #counted = { atMs: this.#startMs, traffic: new Map<string, Traffic>() };
  #samples: Sample[] = [];
  #history: HistoryEntry[] = [];
  #status: Status | null = null;

  constructor(
    private readonly spec: ClusterSpec,
    private readonly quorums: EtcdQuorums,
  ) {}

  /** Whether each source has answered or failed once. */
  get ready(): boolean {
    return this.#unasked === null;
  }

  start(signal: AbortSignal, crash: (error: unknown) => void): void {
    const runtime = childRuntime({ clock, random, log: SILENT, signal, crash });
    const commits = new Notifier();
    const follow = (
      own: Runtime,
      name: string,
      everyMs: number,
      on: Notifier[],
      read: () => Promise<void> | void,
    ): void => {
      this.#unasked?.add(name);
      const round = async (): Promise<void> => {
        await read();
        enlist();
        this.#unasked?.delete(name);
        if (this.#unasked?.size === 0) this.#unasked = null;
        this.changes.notify();
      };
      own.signal.addEventListener('abort', () => this.#unasked?.delete(name));
      startRoutine(own, { name, everyMs, on, round });
    };
    const followQuorums = serviceForEach(runtime, (name, own) =>
      follow(own, `quorum ${name}`, POLL_MS, [commits], () => this.#readQuorum(name)),
    );
    const followNodes = serviceForEach(runtime, (name, own) =>
      follow(own, `node ${name}`, POLL_MS, [commits], () => this.#readNode(name)),
    );
    // Piles and nodes come and go while this runs.
    const enlist = (): void => {
      const heads = headsOf(committedIn(this.#current()));
      if (heads.length > 0) this.quorums.follow((this.#heads = heads));
      followQuorums(this.quorums.all.map(({ name }) => name));
      followNodes(this.#piles().flatMap(({ nodes }) => nodes.map(({ name }) => name)));
    };
    this.quorums.watch(() => commits.notify(), runtime.signal);
    enlist();
    follow(runtime, 'history', POLL_MS, [commits], () => this.#readHistory());
    follow(runtime, 'traffic', SAMPLE_MS, [], () => this.#sample());
  }

  overview(): Overview {
    let error: Overview['error'] = null;
    const piles = this.#piles();
    for (const name of this.#reports.keys())
      if (!piles.some(({ nodes }) => nodes.some((node) => node.name === name))) this.#reports.delete(name);
    try {
      this.#status = statusOf(this.spec, this.#current(), this.#reports).status;
    } catch (failure) {
      if (!(failure instanceof PilebridgeError)) throw failure;
      error = { code: failure.code, message: failure.message, hint: failure.hint };
    }
    const silent = piles.filter(
      ({ name, nodes }) => !this.#survey.records.has(name) && !nodes.some((node) => this.#reports.has(node.name)),
    );
    const silentMs = Object.fromEntries(
      silent.map(({ name }) => [name, Math.round(clock.monotonicMs() - (this.#heardMs.get(name) ?? this.#startMs))]),
    );
    const time = new Date(clock.wallMs()).toISOString();
    return { time, status: this.#status, error, silentMs, history: this.#history, samples: this.#samples };
  }

  #current(): Survey {
    const { all } = this.quorums;
    return withoutStrays(onlyOf(this.#survey, all), all);
  }

  #piles(): { name: string; nodes: { name: string }[] }[] {
    if (this.#heads.length === 0) return this.spec.piles;
    return this.#heads.flatMap((head) => head.piles.map(({ name }) => ({ name, nodes: nodesOf(head, name) })));
  }

  async #readQuorum(name: string): Promise<void> {
    const { records, silent } = this.#survey;

    const quorum = this.quorums.all.find((candidate) => candidate.name === name);
    if (!quorum) return;
    try {
      records.set(name, (await quorum.read(REPORT_TIMEOUT_MS)).value);
      silent.delete(name);
      this.#heardMs.set(name, clock.monotonicMs());
    } catch (error) {
      if (!isFault(error) && !(error instanceof PilebridgeError)) throw error;
      records.delete(name);
      silent.set(name, error.message);
    }
  }

  async #readNode(name: string): Promise<void> {
    const { spec } = this;
    const isIt = (node: { name: string }): boolean => node.name === name;
    const head = this.#heads.find(({ nodes }) => nodes.some(isIt));
    const [member, listed] = [head?.nodes.find(isIt), spec.piles.flatMap(({ nodes }) => nodes).find(isIt)];
    const report = await (head && member
      ? askNodeOf(spec, head, member, REPORT_TIMEOUT_MS)
      : listed && askNode(spec, listed, REPORT_TIMEOUT_MS));
    if (!report) return void this.#reports.delete(name);
    this.#reports.set(name, report);
    this.#heardMs.set(report.pile, clock.monotonicMs());
  }

  async #readHistory(): Promise<void> {
    const [head] = this.#heads;
    if (!head || head.id === this.#history.at(-1)?.id) return;
    const holders = [...this.#survey.records].filter(([, { committed }]) => committed?.id === head.id);
    const earlier = await this.quorums.historySource(
      head,
      holders.map(([name]) => name),
    )(head.generation - HISTORY_ENTRIES);
    this.#history = [...earlier, historyEntryOf(head)];
  }

  #sample(): void {
    const before = this.#counted;
    const traffic = new Map([...this.#reports].map(([name, report]) => [name, report.traffic]));
    this.#counted = { atMs: clock.monotonicMs(), traffic };
    if (before.traffic.size === 0 && this.#samples.length === 0) return;
    // A node that has just come, or restarted, has nothing to compare with.
    const grown = (field: keyof Traffic): number =>
      [...traffic].reduce(
        (total, [name, now]) => total + Math.max(0, now[field] - (before.traffic.get(name) ?? now)[field]),
        0,
      );
    const seconds = (this.#counted.atMs - before.atMs) / 1000;
    const sample = {
      requestsPerSecond: grown('requests') / seconds,
      bytesPerSecond: grown('bytes') / seconds,
      latencyMs: (1000 * grown('seconds')) / (grown('requests') || 1),
    };
    this.#samples = [...this.#samples, sample].slice(-MAX_SAMPLES);
  }
}

/** An overview whenever something answers or fails, until `signal` aborts. A slow reader skips to the newest. */
export async function* watchCluster(
  spec: ClusterSpec,
  quorums: EtcdQuorums,
  signal?: AbortSignal,
): AsyncGenerator<Overview> {
  const monitor = new Monitor(spec, quorums);
  const stop = new AbortController();
  const failures: unknown[] = [];
  let news = 0;
  monitor.changes.subscribe(() => (news += 1));
  monitor.start(stop.signal, (error) => failures.push(error));
  try {
    while (!signal?.aborted) {
      if (failures.length > 0) throw failures[0];
      const newsBefore = news;
      if (monitor.ready) yield monitor.overview();
      if (news === newsBefore) await monitor.changes.next(clock, POLL_MS);
    }
  } finally {
    stop.abort();
  }
}
