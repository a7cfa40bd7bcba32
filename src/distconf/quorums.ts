import { isInSync, pilesWhere } from '../piles/states.js';
import type { Clock } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { openProposalsIn } from './assess.js';
import type { ClusterConfig } from './config.js';
import type { HistoryEntry } from './history.js';
import { areDiverged, hasInLineage, headsOf, supersedes } from './lineage.js';
import { type HistorySource, type EtcdQuorum, WITNESS } from './quorum.js';
import { catchUp, deciderOf, isOpen, provesAborted, type QuorumRecord, withdraw } from './record.js';
import { committedIn, type SurveyLimits, type Survey, takeSurvey, withoutQuorums } from './survey.js';

/** How long one step on one quorum may take. It outlasts an etcd election. */
export const STEP_TIMEOUT_MS = 4000;
const HISTORY_TIMEOUT_MS = 1000;

/** All etcd quorums of a cluster, and what anyone may do on them: survey, spread commits and settle proposals. */
export class EtcdQuorums {
  readonly piles: readonly EtcdQuorum[];
  readonly #clock: Clock;
  readonly #openWitness: (endpoints: string[]) => EtcdQuorum;
  #witness: { endpoints: string[]; quorum: EtcdQuorum } | null = null;
  /** When each open proposal was first seen, by this process's own clock. */
  #firstSeenMs = new Map<string, number>();

  constructor(piles: readonly EtcdQuorum[], clock: Clock, openWitness: (endpoints: string[]) => EtcdQuorum) {
    this.piles = piles;
    this.#clock = clock;
    this.#openWitness = openWitness;
  }

  get all(): readonly EtcdQuorum[] {
    return this.#witness ? [...this.piles, this.#witness.quorum] : this.piles;
  }

  /** Switches to the witness at these endpoints. Returns whether it is another one than before. */
  useWitness(endpoints: string[] | null | undefined): boolean {
    if (!endpoints || endpoints.join() === this.#witness?.endpoints.join()) return false;
    this.#witness?.quorum.store.close();
    this.#witness = { endpoints, quorum: this.#openWitness(endpoints) };
    return true;
  }

  get(name: string): EtcdQuorum {
    const quorum = this.all.find((candidate) => candidate.name === name);
    if (quorum) return quorum;
    throw new PilebridgeError('BAD_CLUSTER_FILE', `The cluster has a pile ${name}, but the file lacks it.`, 'Add it.');
  }

  /** The witness that the config names is the one that counts, whatever the cluster file says. */
  async survey(patience: SurveyLimits): Promise<Survey> {
    const outdated = (survey: Survey): boolean => this.useWitness(headsOf(committedIn(survey))[0]?.witness);
    const first = await takeSurvey(this.all, this.#clock, patience);
    if (!outdated(first)) return first;
    const second = await takeSurvey(this.all, this.#clock, patience);
    return outdated(second) ? withoutQuorums(second, new Map([[WITNESS, 'it is being replaced']])) : second;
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
    const nowMs = this.#clock.monotonicMs();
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
    for (const { store } of this.all) store.close();
  }
}
