import { isInSync, pilesWhere } from '../piles/states.js';
import type { Clock } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import { openProposalsIn } from './assess.js';
import type { ClusterConfig } from './config.js';
import type { HistoryEntry } from './history.js';
import { areDiverged, hasInLineage, headsOf, supersedes } from './lineage.js';
import { etcdOf } from './membership.js';
import { type HistorySource, type EtcdQuorum, WITNESS } from './quorum.js';
import { catchUp, deciderOf, isOpen, provesAborted, type QuorumRecord, withdraw } from './record.js';
import { committedIn, onlyOf, type Survey, type SurveyLimits, takeSurvey, withoutQuorums } from './survey.js';

/** How long one step on one quorum may take. It outlasts an etcd election. */
export const STEP_TIMEOUT_MS = 4000;
const HISTORY_TIMEOUT_MS = 1000;

/** How often one survey starts over because its configs name other quorums than it has asked. */
const SURVEY_ROUNDS = 3;

/** Where a cluster file says that the etcd quorums are. */
export interface Sites {
  piles: readonly { name: string; etcd: string[] }[];
  witness?: { etcd: string[] } | undefined;
}

/**
 * All etcd quorums of a cluster, and what anyone may do on them: survey, spread commits and settle proposals.
 *
 * The cluster file is only where to look first. From then on the piles and endpoints are those of the newest config
 * that a survey has found, or on a node, of the config that it is steered by.
 */
export class EtcdQuorums {
  /** Another quorum is in use. */
  readonly changes = new Notifier();
  /** Also those of piles that have left, which a change under way may still name. */
  readonly #opened = new Map<string, { endpoints: string[]; quorum: EtcdQuorum }>();
  #piles: string[];
  #followed: readonly ClusterConfig[] = [];
  #steered = false;
  /** When each open proposal was first seen, by this process's own clock. */
  #firstSeenMs = new Map<string, number>();

  constructor(
    private readonly sites: Sites,
    private readonly clock: Clock,
    private readonly open: (name: string, endpoints: string[]) => EtcdQuorum,
  ) {
    this.#piles = sites.piles.map(({ name }) => name);
    for (const { name, etcd } of sites.piles) this.#use(name, etcd);
    this.useWitness(sites.witness?.etcd);
  }

  get piles(): readonly EtcdQuorum[] {
    return this.#piles.flatMap((name) => this.#opened.get(name)?.quorum ?? []);
  }

  get all(): readonly EtcdQuorum[] {
    const witness = this.#opened.get(WITNESS);
    return witness ? [...this.piles, witness.quorum] : this.piles;
  }

  endpointsOf(name: string): string[] | undefined {
    return this.#opened.get(name)?.endpoints;
  }

  /** Switches to the witness at these endpoints. Returns whether it is another one than before. */
  useWitness(endpoints: string[] | null | undefined): boolean {
    const changed = this.#use(WITNESS, endpoints);
    if (changed) this.changes.notify();
    return changed;
  }

  /** Switches to the quorums of these heads. Only in a split brain is there more than one. */
  follow(heads: readonly ClusterConfig[]): void {
    this.useWitness(heads[0]?.witness);
    const outdated = (head: ClusterConfig): boolean => this.#followed.some((known) => supersedes(known, head));
    if (!this.#steered && !heads.every(outdated)) this.#usePilesOf(heads);
  }

  /** For a node: no survey moves it to other piles from here on, as one that was removed must keep to its own. */
  steer(config: ClusterConfig | null): void {
    this.#steered = true;
    if (config && config.id !== this.#followed[0]?.id) this.#usePilesOf([config]);
  }

  get(name: string): EtcdQuorum {
    const quorum = this.#opened.get(name)?.quorum;
    if (quorum) return quorum;
    throw new PilebridgeError('BAD_CLUSTER_FILE', `The cluster has a pile ${name}, but the file lacks it.`, 'Add it.');
  }

  /** Watches the etcd of one pile or of all, wherever it moves. */
  watch(onChange: () => void, signal: AbortSignal, pile?: string): void {
    const watches = new Map<EtcdQuorum, AbortController>();
    const review = (): void => {
      const wanted = signal.aborted ? [] : pile === undefined ? this.piles : [this.get(pile)];
      for (const [quorum, watch] of watches) if (!wanted.includes(quorum) && watches.delete(quorum)) watch.abort();
      for (const quorum of wanted.filter((one) => !watches.has(one))) {
        const watch = new AbortController();
        watches.set(quorum, watch);
        quorum.store.watch(onChange, watch.signal);
      }
    };
    signal.addEventListener('abort', this.changes.subscribe(review));
    signal.addEventListener('abort', review);
    review();
  }

  /** The quorums that the config names are those that count, whatever the cluster file says. */
  async survey(patience: SurveyLimits): Promise<Survey> {
    for (let round = 1; ; round++) {
      const asked = this.all;
      const survey = await takeSurvey(asked, this.clock, patience);
      this.follow(headsOf(committedIn(survey)));
      const { all } = this;
      const unasked = all.filter((quorum) => !asked.includes(quorum));
      if (unasked.length > 0 && round < SURVEY_ROUNDS) continue;
      const moving = new Map(unasked.map(({ name }) => [name, 'it is being replaced']));
      return withoutQuorums(onlyOf(survey, all), moving);
    }
  }

  /** Replaces the witness's record if it has diverged from `survivor`. Only for a side that no other can contest. */
  async mendWitness(survivor: ClusterConfig): Promise<void> {
    if (!survivor.witness) return;
    const witness = this.get(WITNESS);
    const diverged = ({ committed }: QuorumRecord): boolean => committed !== null && areDiverged(committed, survivor);
    if (!diverged((await witness.read(HISTORY_TIMEOUT_MS)).value)) return;
    const history = this.historySource(survivor, [deciderOf(survivor)]);
    await witness.reset({ committed: survivor, proposals: [] }, STEP_TIMEOUT_MS, history, diverged);
  }

  /** The history of `config`, oldest first, from those of `holders` that answer. */
  historySource(config: ClusterConfig, holders: Iterable<string>): HistorySource {
    return async (fromGeneration) => {
      const reads = [...holders].map((name) => this.get(name).history(fromGeneration, HISTORY_TIMEOUT_MS));
      const entries = new Map<number, HistoryEntry>();
      for (const read of await Promise.allSettled(reads)) {
        for (const entry of read.status === 'fulfilled' ? read.value : []) {
          if (entry.generation < config.generation && hasInLineage(config, entry)) entries.set(entry.generation, entry);
        }
      }
      return [...entries.values()].sort((left, right) => left.generation - right.generation);
    };
  }

  async catchUp(name: string, config: ClusterConfig, holders: Iterable<string>): Promise<void> {
    await this.get(name).update(
      (record) => catchUp(record, config),
      STEP_TIMEOUT_MS,
      this.historySource(config, holders),
    );
  }

  /** Copies a committed config to each surveyed quorum that is behind it. Returns why any could not take it. */
  async spread(config: ClusterConfig, survey: Survey): Promise<Map<string, string>> {
    const deciders = [config, ...openProposalsIn(survey)].map(deciderOf);
    const failed = new Map<string, string>();
    const confirmed = pilesWhere(config.piles, isInSync).every((pile) => {
      const record = survey.records.get(pile);
      return record && (record.committed !== null || isOpen(record, config));
    });
    const copies = [...survey.records].map(async ([name, { committed }]) => {
      // A removed pile keeps its own config, by which a force recovery could still use its data.
      if (name !== WITNESS && config.piles.every((pile) => pile.name !== name)) return;
      // An emptied decider may have lost a commit that only its own nodes know of, so they refill it.
      if (committed ? !supersedes(config, committed) : deciders.includes(name)) return;
      // A stale pile must not teach an emptied witness its own outdated config.
      if (name === WITNESS && !(config.witness && (committed || confirmed))) return;
      try {
        await this.catchUp(name, config, survey.records.keys());
      } catch (error) {
        if (!isFault(error)) throw error;
        failed.set(name, error.message);
      }
    });
    await Promise.all(copies);
    return failed;
  }

  /**
   * Aborts the open proposals that have been seen for `minAgeMs`, and clears away those that can never commit.
   * Returns whether there was any whose decider could be asked.
   */
  async settle(survey: Survey, head: ClusterConfig | null, minAgeMs: number): Promise<boolean> {
    const nowMs = this.clock.monotonicMs();
    const open = openProposalsIn(survey).filter((proposal) => {
      const decider = survey.records.get(deciderOf(proposal));
      return head ? proposal.id !== head.id && hasInLineage(proposal, head) && decider?.committed : decider;
    });
    this.#firstSeenMs = new Map(open.map(({ id }) => [id, this.#firstSeenMs.get(id) ?? nowMs]));
    for (const proposal of open) {
      const holders = [...survey.records].filter(([, record]) => isOpen(record, proposal)).map(([name]) => name);
      const ageMs = nowMs - (this.#firstSeenMs.get(proposal.id) ?? nowMs);
      if (ageMs >= minAgeMs || !holders.includes(deciderOf(proposal)))
        await this.abort(proposal, holders, ageMs >= minAgeMs);
    }
    return open.length > 0;
  }

  /** The decider is read afresh: a survey may have read it before the proposal reached it. */
  async abort(proposal: ClusterConfig, holders: string[], evenIfOpen = true): Promise<void> {
    const decider = deciderOf(proposal);
    const atDecider = await this.get(decider).update(
      (record) => (evenIfOpen ? withdraw(record, proposal) : record),
      STEP_TIMEOUT_MS,
    );
    if (!provesAborted(atDecider, proposal)) return;
    const others = holders.filter((name) => name !== decider);
    await Promise.allSettled(
      others.map((name) => this.get(name).update((record) => withdraw(record, proposal), STEP_TIMEOUT_MS)),
    );
  }

  close(): void {
    for (const { quorum } of this.#opened.values()) quorum.store.close();
  }

  #use(name: string, endpoints: string[] | null | undefined): boolean {
    const before = this.#opened.get(name);
    if (!endpoints || endpoints.join() === before?.endpoints.join()) return false;
    before?.quorum.store.close();
    this.#opened.set(name, { endpoints, quorum: this.open(name, endpoints) });
    return true;
  }

  #usePilesOf(heads: readonly ClusterConfig[]): void {
    const before = this.piles;
    const piles = new Map<string, string[] | undefined>();
    for (const head of heads) {
      for (const pile of head.piles.filter(({ name }) => !piles.has(name)))
        piles.set(pile.name, etcdOf(head, pile, this.sites.piles.find(({ name }) => name === pile.name)?.etcd));
    }
    for (const [name, endpoints] of piles) this.#use(name, endpoints);
    this.#piles = [...piles.keys()];
    this.#followed = heads;
    const after = this.piles;
    if (after.length !== before.length || after.some((quorum) => !before.includes(quorum))) this.changes.notify();
  }
}
