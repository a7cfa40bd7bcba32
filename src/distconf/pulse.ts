import { isInSync, pilesWhere } from '../piles/states.js';
import { isFault } from '../runtime/fault.js';
import type { ClusterConfig } from './config.js';
import { headsOf, newestFrom } from './lineage.js';
import { type PulseCounts, type Stored, WITNESS } from './quorum.js';
import type { EtcdQuorums } from './quorums.js';
import { committedIn, sideOf, type Survey, withoutQuorums } from './survey.js';

// A restored witness holds a sound record, only an old one, and would let a pile be promoted that it once saw
// disconnected. So each pile keeps raising a count there, and keeps the last counts that it saw in its own etcd.

const countIn = (counts: PulseCounts, pile: string): number => counts.find(([name]) => name === pile)?.[1] ?? 0;

function highest(...all: PulseCounts[]): PulseCounts {
  const piles = new Set(all.flat().map(([pile]) => pile));
  return [...piles].map((pile) => [pile, Math.max(...all.map((counts) => countIn(counts, pile)))]);
}

interface Pulse {
  /** The highest counts that the piles remember. */
  remembered: PulseCounts;
  held: Stored<PulseCounts>;
  rolledBack: boolean;
}

/** The piles are read first: what they remember then was at the witness before, and counts never fall. */
async function readPulse(quorums: EtcdQuorums, witness: string[], piles: string[], timeoutMs: number): Promise<Pulse> {
  const memories = await Promise.all(piles.map((pile) => quorums.get(pile).readHint('~pulse', timeoutMs)));
  const remembered = highest(...memories.map(({ value }) => (value?.witness === witness.join() ? value.counts : [])));
  const { value, revision } = await quorums.get(WITNESS).readHint('pulse', timeoutMs);
  const counts = value?.counts ?? [];
  const rolledBack = remembered.some(([pile, count]) => countIn(counts, pile) < count);
  return { remembered, held: { value: counts, revision }, rolledBack };
}

const pilesIn = ({ records }: Survey): string[] => [...records.keys()].filter((name) => name !== WITNESS);

/** An empty witness is not marked: it vouches for nobody as it is. */
export function withRolledBackWitness(survey: Survey): Survey {
  const record = survey.records.get(WITNESS);
  if (!record?.committed) return survey;
  return { records: new Map(survey.records).set(WITNESS, { ...record, rolledBack: true }), silent: survey.silent };
}

/** The survey with the witness's record marked if it went back, or left out if that cannot be told. */
export async function withWitnessChecked(quorums: EtcdQuorums, survey: Survey, timeoutMs: number): Promise<Survey> {
  const witness = headsOf(committedIn(survey))[0]?.witness;
  if (!survey.records.get(WITNESS)?.committed || !witness) return survey;
  try {
    const { rolledBack } = await readPulse(quorums, witness, pilesIn(survey), timeoutMs);
    return rolledBack ? withRolledBackWitness(survey) : survey;
  } catch (error) {
    if (!isFault(error)) throw error;
    return withoutQuorums(survey, new Map([[WITNESS, error.message]]));
  }
}

/** Brings a witness that went back up to the newest config, if every pile that is in sync by that confirms it. */
async function mend(quorums: EtcdQuorums, own: ClusterConfig, timeoutMs: number): Promise<boolean> {
  // Read after the witness, so that the survey shows every proposal that the witness has forgotten.
  const survey = sideOf(await quorums.survey({ timeoutMs }), own);
  const head = newestFrom(own, committedIn(survey));
  const confirmed = pilesWhere(head.piles, isInSync).every((name) => survey.records.get(name)?.committed);
  const settled =
    survey.records.has(WITNESS) &&
    [...survey.records].every(([name, { proposals }]) => name === WITNESS || proposals.length === 0);
  if (!confirmed || !settled) return false;
  await quorums.catchUp(WITNESS, head, survey.records.keys());
  return true;
}

/** Raises a pile's count, unless the witness went back and cannot be mended yet. Returns true in that case. */
export async function raisePulse(
  quorums: EtcdQuorums,
  pile: string,
  head: ClusterConfig,
  survey: Survey,
  timeoutMs: number,
): Promise<boolean> {
  if (!head.witness || !survey.records.has(WITNESS) || !survey.records.has(pile)) return false;
  const { remembered, held, rolledBack } = await readPulse(quorums, head.witness, pilesIn(survey), timeoutMs);
  if (rolledBack && !(await mend(quorums, head, timeoutMs))) return true;
  const known = highest(remembered, held.value);
  const counts = highest(known, [[pile, countIn(known, pile) + 1]]);
  if (!(await quorums.get(WITNESS).swapHint('pulse', held.revision, { counts }, timeoutMs))) return rolledBack;
  const own = quorums.get(pile);
  const { revision } = await own.readHint('~pulse', timeoutMs);
  await own.swapHint('~pulse', revision, { witness: head.witness.join(), counts }, timeoutMs);
  return false;
}
