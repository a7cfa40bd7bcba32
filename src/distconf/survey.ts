import { describeStates, isConnected, leaderOf, pilesWhere, stateOf } from '../piles/states.js';
import type { Clock } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import { listed } from '../runtime/text.js';
import type { ClusterConfig } from './config.js';
import { areDiverged, hasReplaced, headsOf, newestFrom } from './lineage.js';
import { hasRemovedPile, wasForcedApart } from './membership.js';
import { describeQuorum, type EtcdQuorum, WITNESS } from './quorum.js';
import type { QuorumRecord } from './record.js';

/** What the etcd quorums held at about one time. */
export interface Survey {
  records: Map<string, QuorumRecord>;
  /** Why each quorum that has no record here gave no answer. */
  silent: Map<string, string>;
}

export interface SurveyLimits {
  timeoutMs: number;
  /** Whether a quorum is worth the whole timeout, given the newest config so far. By default all are. */
  needs?: (quorum: string, newest: ClusterConfig) => boolean;
  /** A pile to be forced. If it has been removed, the survey is of the cluster as that pile last knew it. */
  forced?: string | undefined;
  /** How much longer than the others a quorum that is not needed may take. */
  graceMs?: number | undefined;
}

const GRACE_MS = 500;

export function committedIn({ records }: Survey): ClusterConfig[] {
  return [...records.values()].flatMap(({ committed }) => committed ?? []);
}

export function needsConnected(quorum: string, newest: ClusterConfig): boolean {
  return pilesWhere(newest.piles, isConnected).includes(quorum);
}

export async function takeSurvey(
  quorums: readonly EtcdQuorum[],
  clock: Clock,
  patience: SurveyLimits,
): Promise<Survey> {
  const survey: Survey = { records: new Map(), silent: new Map() };
  const answers = new Notifier();
  const failures: unknown[] = [];
  for (const quorum of quorums) {
    void quorum
      .read(patience.timeoutMs)
      .then(
        ({ value }) => survey.records.set(quorum.name, value),
        (error: unknown) => (isFault(error) ? survey.silent.set(quorum.name, error.message) : failures.push(error)),
      )
      .finally(() => answers.notify());
  }
  const awaited = (): string[] =>
    quorums.map(({ name }) => name).filter((name) => !survey.records.has(name) && !survey.silent.has(name));

  let graceEndsMs = Infinity;
  while (awaited().length > 0 && clock.monotonicMs() < graceEndsMs) {
    await answers.next(clock, Math.min(patience.timeoutMs, graceEndsMs - clock.monotonicMs()));
    if (failures.length > 0) throw failures[0];
    const [newest] = headsOf(committedIn(withoutRemovedPiles(survey, quorums)));
    const needed = !newest || awaited().some((name) => patience.needs?.(name, newest) ?? true);
    graceEndsMs = needed ? Infinity : Math.min(graceEndsMs, clock.monotonicMs() + (patience.graceMs ?? GRACE_MS));
  }
  const late = awaited().map((name) => [name, 'no answer in time'] as const);
  const answered = withoutQuorums(survey, new Map(late));
  return withoutStrays(patience.forced === undefined ? answered : beforeRemovalOf(answered, patience.forced), quorums);
}

export function withoutQuorums(survey: Survey, causes: ReadonlyMap<string, string>): Survey {
  const records = new Map([...survey.records].filter(([name]) => !causes.has(name)));
  return { records, silent: new Map([...survey.silent, ...causes]) };
}

export function onlyOf({ records, silent }: Survey, quorums: readonly EtcdQuorum[]): Survey {
  const isKept = ([name]: [string, unknown]): boolean => quorums.some((quorum) => quorum.name === name);
  return { records: new Map([...records].filter(isKept)), silent: new Map([...silent].filter(isKept)) };
}

/** The survey without the records that lack a pile, if that pile's own record has it. */
function beforeRemovalOf(survey: Survey, pile: string): Survey {
  const has = (config: ClusterConfig | null | undefined): boolean =>
    Boolean(config?.piles.some(({ name }) => name === pile));
  const own = survey.records.get(pile)?.committed;
  const later = [...survey.records].filter(
    ([, { committed }]) => own && committed && !has(committed) && hasRemovedPile(committed, own, pile),
  );
  return withoutQuorums(survey, new Map(later.map(([name]) => [name, `it has removed pile ${pile}`])));
}

/** Leaves out the records that have diverged without making a split brain. */
export function withoutStrays(survey: Survey, quorums: readonly EtcdQuorum[]): Survey {
  return withoutOutdatedWitness(withoutRemovedPiles(survey, quorums));
}

/** What a removed pile goes on to commit is its own affair. Of two that have removed each other, the first counts. */
function withoutRemovedPiles(survey: Survey, quorums: readonly EtcdQuorum[]): Survey {
  let left = survey;
  for (const { name } of quorums.toReversed()) {
    const own = left.records.get(name)?.committed;
    if (
      own &&
      committedIn(left).some(
        (other) => areDiverged(other, own) && hasRemovedPile(other, own, name) && !wasForcedApart(own, other),
      )
    )
      left = withoutQuorums(left, new Map([[name, 'it holds the config of a pile that was removed']]));
  }
  return left;
}

/** A force recovery leaves the witness in the old data epoch. It holds no data, so that alone is no split brain. */
function withoutOutdatedWitness(survey: Survey): Survey {
  const epoch = survey.records.get(WITNESS)?.committed?.epoch.id;
  const ofPiles = withoutQuorums(survey, new Map([[WITNESS, 'it holds the config of another data epoch']]));
  const configs = committedIn(ofPiles);
  return epoch !== undefined && configs.length > 0 && configs.every((config) => config.epoch.id !== epoch)
    ? ofPiles
    : survey;
}

/** The part of a survey that has not diverged from `base`. */
export function sideOf(survey: Survey, base: ClusterConfig): Survey {
  const head = newestFrom(base, committedIn(survey));
  const diverged = [...survey.records].filter(([, { committed }]) => committed && areDiverged(committed, head));
  return withoutQuorums(survey, new Map(diverged.map(([name]) => [name, 'it has diverged'])));
}

/** Whether a quorum gave no answer at all, as opposed to an error of its own. */
export function isSilence(cause: string): boolean {
  return /no answer|connection refused|does not resolve/.test(cause);
}

/** What keeps a quorum from vouching for anything, to follow its name. */
export function faultOf({ records, silent }: Survey, quorum: string): string {
  const cause = silent.get(quorum);
  if (cause === undefined) return records.has(quorum) ? 'holds no config' : 'is not in the cluster file';
  return `${isSilence(cause) ? 'does not answer' : 'cannot be used'} (${cause})`;
}

export function unreachableError(silent: Iterable<[string, string]>): PilebridgeError {
  const all = [...silent];
  const causes = all.map(([name, cause]) => `${describeQuorum(name)} (${cause})`);
  return all.every(([, cause]) => isSilence(cause))
    ? new PilebridgeError(
        'UNREACHABLE',
        `Cannot reach ${listed(causes)}.`,
        'Check that etcd runs, and that the endpoints in the cluster file are right.',
      )
    : new PilebridgeError(
        'UNREACHABLE',
        `Cannot use ${listed(causes)}.`,
        'Mend that cause. "pilebridge doctor" checks each member.',
      );
}

/** One quorum's record, for a command that cannot do without it. */
export async function readRecord(quorum: EtcdQuorum, timeoutMs: number): Promise<QuorumRecord> {
  try {
    return (await quorum.read(timeoutMs)).value;
  } catch (error) {
    throw isFault(error) ? unreachableError([[quorum.name, error.message]]) : error;
  }
}

export function splitBrainError(heads: readonly ClusterConfig[]): PilebridgeError {
  const sides = heads.map((head) => {
    const forced = head.epoch.forcedPile !== null && heads.some(({ epoch }) => epoch.id !== head.epoch.id);
    return `generation ${head.generation} (${describeStates(head.piles)}${forced ? '; after a force recovery' : ''})`;
  });
  const ways = heads.flatMap((kept) => {
    const rivals = heads.filter((head) => head !== kept);
    if (rivals.some((rival) => hasReplaced(rival, kept))) return [];
    const primary = leaderOf(kept.piles);
    const lost = [...new Set(rivals.flatMap((head) => pilesWhere(head.piles, isConnected)))].filter(
      (name) => name !== primary,
    );
    // Only a pile that the kept side has disconnected can be wiped.
    const disconnected = lost.filter((name) => !isConnected(stateOf(kept.piles, name)));
    const wiped = disconnected.length > 0 ? disconnected : lost;
    const force = wiped === lost ? `run "pilebridge recover --pile ${primary} --force", then ` : '';
    const commands = wiped.map((name) => `"pilebridge wipe --pile ${name}"`);
    return wiped.length === 0
      ? []
      : `To keep the data of pile ${primary}, ${force}stop the nodes of ${listed(wiped)} and run ${listed(commands)}.`;
  });
  return new PilebridgeError(
    'SPLIT_BRAIN',
    `Split brain: ${listed(sides)} have diverged. No data crosses between them.`,
    `${ways.join(' ')} Then start the wiped nodes and rejoin their pile.`,
  );
}

/** The cluster's config as far as the survey knows it. */
export function headOf(survey: Survey): ClusterConfig {
  const heads = headsOf(committedIn(survey));
  if (heads.length > 1) throw splitBrainError(heads);
  if (heads[0]) return heads[0];
  if (survey.silent.size > 0) throw unreachableError(survey.silent);
  throw new PilebridgeError('REFUSED', 'The cluster has not been created.', 'Run "pilebridge init".');
}
