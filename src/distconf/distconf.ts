import type { ClusterSpec } from '../config/schema.js';
import { pilesNamedBy } from '../piles/planner.js';
import { abandonedBy, type Operation, type Plan, type Step } from '../piles/situation.js';
import { isConnected, isInSync, leaderOf, pilesWhere, stateOf } from '../piles/states.js';
import { backoffMs, type Clock, Deadline, sleep } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import type { Random } from '../runtime/random.js';
import { assess, type Assessment } from './assess.js';
import { attemptCommit, unknownOutcome } from './commit.js';
import type { Authorship, ClusterConfig } from './config.js';
import { firstConfig, nextConfig } from './draft.js';
import { withWitnessChecked } from './pulse.js';
import { describeQuorum, WITNESS } from './quorum.js';
import { type EtcdQuorums, STEP_TIMEOUT_MS } from './quorums.js';
import { requireRoomInEtcd } from './record-size.js';
import { deciderOf } from './record.js';
import { type Stores, withHeardConfigs } from './stores.js';
import {
  committedIn,
  headOf,
  needsConnected,
  sideOf,
  type Survey,
  unreachableError,
  withoutQuorums,
} from './survey.js';

/** A live writer needs far less than this from prepare to commit. */
const RIVAL_AGE_MS = 1000;
const MAX_REASON_LENGTH = 1000;
/** An attempt found a broken etcd quorum, so one without it is made even past the deadline: once for each at most. */
const AGAIN = Symbol('again');

export type Author = Omit<Authorship, 'time'>;

export interface Change extends Author {
  operation: Operation | Step;
  /** Asks the nodes about their stores, except those of the piles that are given up on. */
  stores: (config: ClusterConfig, abandoned: string[]) => Promise<Stores> | Stores;
  /** Bounds the retries against rival writers. */
  timeoutMs: number;
  /** How long to wait for the quorums that the change can do without. */
  graceMs?: number;
  dryRun?: boolean | undefined;
  expectGeneration?: number | undefined;
  /** The change was decided on this config, and lapses with it. Quorums that diverged from it are left alone. */
  basedOn?: ClusterConfig;
  amend?: (draft: ClusterConfig) => void;
  onPlan?: ((assessment: Assessment) => void) | undefined;
}

export interface Outcome {
  /** The new config, or the current one after a dry run or when nothing had to change. */
  config: ClusterConfig;
  plan: Plan;
}

/**
 * Drives changes of the cluster config to a commit. Operators' commands and controllers use it alike, and need no lock:
 * each new config descends from the newest that the etcd quorums hold, and a writer that loses to a rival plans again.
 *
 * `change` surveys the quorums, asks the nodes about their stores, and has `plan` decide the next pile states. It then
 * settles the proposals that other writers left open, drafts the config, runs `attemptCommit`, and spreads the result.
 * A conflict starts that over, until the timeout. `create` commits the first config, and needs every quorum.
 */
export class Distconf {
  constructor(
    readonly quorums: EtcdQuorums,
    private readonly clock: Clock,
    private readonly random: Random,
  ) {}

  /** Creates the cluster, or finishes creating it. */
  async create(
    spec: ClusterSpec,
    author: Author,
    timeoutMs: number,
  ): Promise<{ config: ClusterConfig; changed: boolean }> {
    return this.#retrying(timeoutMs, async () => {
      const survey = await this.quorums.survey({ timeoutMs: STEP_TIMEOUT_MS });
      if (committedIn(survey).length > 0) {
        const config = headOf(survey);
        await this.quorums.spread(config, survey);
        return { config, changed: false };
      }
      // A silent quorum might hold the cluster already.
      if (survey.silent.size > 0) throw unreachableError(survey.silent);
      if (await this.quorums.settle(survey, null, RIVAL_AGE_MS)) return null;
      requireRoomInEtcd(spec);
      const config = firstConfig(spec, this.#authorship(author), this.random);
      const members = [...survey.records.keys()];
      const attempt = await attemptCommit(this.quorums, config, null, members);
      if (attempt.outcome === 'unreachable') throw unreachableError([[attempt.quorum, attempt.cause]]);
      if (attempt.outcome === 'conflict') return null;
      await this.#announce(config, await this.quorums.survey({ timeoutMs: STEP_TIMEOUT_MS }), members);
      return { config, changed: true };
    });
  }

  async change(change: Change): Promise<Outcome> {
    const { operation } = change;
    const abandonedIn = ({ piles }: ClusterConfig): string[] =>
      abandonedBy(
        operation,
        piles.map(({ name }) => name),
      );
    const needs = (name: string, newest: ClusterConfig): boolean =>
      !abandonedIn(newest).includes(name) &&
      (name === WITNESS
        ? operation.kind !== 'recover' &&
          newest.witness !== null &&
          abandonedIn(newest).some((pile) => isInSync(stateOf(newest.piles, pile)))
        : needsConnected(name, newest) || pilesNamedBy(operation).includes(name));
    // A quorum that answers reads but fails writes must not hold up a change that can do without it.
    const broken = new Map<string, string>();

    return this.#retrying(change.timeoutMs, async () => {
      const whole = withoutQuorums(
        await this.quorums.survey({ timeoutMs: STEP_TIMEOUT_MS, needs, graceMs: change.graceMs }),
        broken,
      );
      const surveyed = this.#startingPoint(whole, change).parent;
      const abandoned = abandonedIn(surveyed);
      const stores = await change.stores(surveyed, abandoned);
      const { survey, parent } = this.#startingPoint(withHeardConfigs(whole, stores), change);
      let assessment = assess(survey, parent, stores, operation);
      if (assessment.plan.needsWitness)
        assessment = assess(await withWitnessChecked(this.quorums, survey, STEP_TIMEOUT_MS), parent, stores, operation);
      const { plan } = assessment;
      if (plan.changed && !survey.records.get(leaderOf(plan.piles))?.committed) {
        const message = 'The etcd of the pile that would lead is empty.';
        throw new PilebridgeError('UNREACHABLE', message, 'Start a node of that pile, which restores the record.');
      }
      if (change.dryRun) return { config: parent, plan };
      if (!plan.changed) {
        await this.quorums.spread(parent, survey);
        return { config: parent, plan };
      }
      if (await this.quorums.settle(survey, parent, abandoned.length > 0 ? 0 : RIVAL_AGE_MS)) return null;

      change.onPlan?.(assessment);
      const config = nextConfig(assessment, stores, this.#authorship(change), this.random, change.amend);
      const members = [...pilesWhere(plan.piles, isConnected), ...(plan.needsWitness ? [WITNESS] : [])];
      // Preparing also at the piles being disconnected, if they answer, keeps two opposite failovers from forking.
      const leaving = pilesWhere(parent.piles, isConnected).filter(
        (name) => !plan.forced && !isConnected(stateOf(plan.piles, name)) && survey.records.has(name),
      );
      // A witness that was restored since it was checked may have forgotten a rival.
      const witnessHolds = async (): Promise<boolean> => {
        const record = (await withWitnessChecked(this.quorums, survey, STEP_TIMEOUT_MS)).records.get(WITNESS);
        return record !== undefined && !record.rolledBack;
      };
      const attempt = await attemptCommit(
        this.quorums,
        config,
        parent,
        [...members, ...leaving],
        plan.needsWitness ? witnessHolds : undefined,
      );
      if (attempt.outcome === 'conflict') return null;
      if (attempt.outcome === 'unreachable') {
        broken.set(attempt.quorum, attempt.cause);
        return AGAIN;
      }
      await this.#announce(config, survey, members);
      return { config, plan };
    });
  }

  #startingPoint(whole: Survey, change: Change): { survey: Survey; parent: ClusterConfig } {
    const { operation, basedOn, expectGeneration } = change;
    const own = operation.kind === 'recover' ? whole.records.get(operation.pile)?.committed : null;
    const base = basedOn ?? own;
    const survey = base ? sideOf(whole, base) : whole;
    const parent = headOf(survey);
    if ((basedOn && parent.id !== basedOn.id) || (expectGeneration ?? parent.generation) !== parent.generation) {
      throw new PilebridgeError(
        'REFUSED',
        `The generation is ${parent.generation}, not ${basedOn?.generation ?? expectGeneration ?? 0}.`,
        '"pilebridge history" shows what changed.',
      );
    }
    return { survey, parent };
  }

  async #announce(config: ClusterConfig, survey: Survey, members: string[]): Promise<void> {
    const decider = deciderOf(config);
    const records = new Map(survey.records).set(decider, { committed: config, proposals: [] });
    const failed = await this.quorums.spread(config, { records, silent: survey.silent });
    const missed = members.find((name) => failed.has(name));
    if (missed === undefined) return;
    throw unknownOutcome(
      `Generation ${config.generation} is committed, but ${describeQuorum(missed)} lacks it so far.`,
    );
  }

  #authorship({ actor, reason }: Author): Authorship {
    return { time: new Date(this.clock.wallMs()).toISOString(), actor, reason: reason.slice(0, MAX_REASON_LENGTH) };
  }

  /** `attempt` returns null when nothing has changed and another try may succeed. */
  async #retrying<T>(timeoutMs: number, attempt: () => Promise<T | typeof AGAIN | null>): Promise<T> {
    const deadline = new Deadline(this.clock, timeoutMs);
    for (let round = 0; ; round++) {
      const result = await attempt().catch((error: unknown) => {
        if (isFault(error)) return null;
        throw error;
      });
      if (result === AGAIN) continue;
      if (result) return result;
      if (deadline.passed()) {
        const message = 'Other changes or failing quorums kept this change from being committed. Nothing changed.';
        throw new PilebridgeError('UNREACHABLE', message, 'Look at "pilebridge status", and run the command again.');
      }
      await sleep(this.clock, backoffMs(round, 40, 500) * this.random.fraction());
    }
  }
}
