import type { ClusterSpec } from '../../config/schema.js';
import { isUnderWay, type JobReport } from '../../controller/job-report.js';
import { unknownOutcome } from '../../distconf/commit.js';
import { type ClusterConfig, type CopyControl, storageNodesOf } from '../../distconf/config.js';
import { headsOf } from '../../distconf/lineage.js';
import type { Comparison, JobEvent } from '../../distconf/quorum.js';
import type { EtcdQuorums } from '../../distconf/quorums.js';
import { deciderOf } from '../../distconf/record.js';
import { committedIn, headOf, needsConnected, unreachableError } from '../../distconf/survey.js';
import { Deadline, sleep, systemClock } from '../../runtime/clock.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { systemRandom } from '../../runtime/random.js';
import { jobsOf } from '../health/diagnosis.js';
import { askNodes, pollMsFor, REPORT_TIMEOUT_MS, type Reports, withReports } from '../nodes/reports.js';
import { STALL_MS } from './completion.js';

export interface RepairStatus extends CopyControl {
  /** Those under way, and the last that each controller has ended. */
  jobs: JobReport[];
  /** Oldest first. */
  events: JobEvent[];
}

export type Verified = Omit<NonNullable<Comparison['result']>, 'time'>;

export interface Following {
  /** By default it waits for as long as there is progress. */
  timeoutMs?: number | undefined;
  onProgress?: ((job: JobReport) => void) | undefined;
}

const patience = { timeoutMs: REPORT_TIMEOUT_MS, needs: needsConnected };

export async function repairStatus(spec: ClusterSpec, quorums: EtcdQuorums): Promise<RepairStatus> {
  const [survey, reports] = await withReports(spec, quorums.survey(patience));
  const events = await Promise.all(
    quorums.piles
      .filter(({ name }) => survey.records.has(name))
      .map((quorum) => quorum.readHint('events', REPORT_TIMEOUT_MS).catch(() => null)),
  );
  // Copies go on while etcd is down, so the nodes' config will do.
  const [head = headOf(survey)] = headsOf([
    ...committedIn(survey),
    ...[...reports.values()].flatMap(({ config }) => config ?? []),
  ]);
  return {
    ...head.copy,
    jobs: jobsOf(reports),
    events: events
      .flatMap((record) => record?.value?.entries ?? [])
      .sort((left, right) => Date.parse(left.time) - Date.parse(right.time)),
  };
}

/** What a sync went past. If its controller has gone since, the `known` losses are all that can be said. */
export async function lostInSync(spec: ClusterSpec, syncId: string | null, known: string[]): Promise<string[]> {
  const job = jobsOf(await askNodes(spec)).findLast((one) => one.kind === 'rejoin' && one.id === syncId);
  return [...new Set(job?.state === 'done' ? job.named : known)];
}

/** Polls until `look` has a result. The work is the controller's, so giving up does not stop it. */
async function follow<T>(
  spec: ClusterSpec,
  quorums: EtcdQuorums,
  { timeoutMs, onProgress }: Following,
  kinds: JobReport['kind'][],
  look: (head: ClusterConfig, reports: Reports) => Promise<T | null> | T | null,
): Promise<T> {
  let deadline = new Deadline(systemClock, timeoutMs ?? STALL_MS);
  for (let lastProgress = ''; ;) {
    const [survey, reports] = await withReports(spec, quorums.survey(patience));
    const head = headOf(survey);
    const result = await look(head, reports);
    if (result !== null) return result;
    const job = jobsOf(reports).find((candidate) => kinds.includes(candidate.kind) && isUnderWay(candidate));
    if (job) onProgress?.(job);
    const progress = `${head.id} ${job?.steps ?? 0}`;
    if (timeoutMs === undefined && progress !== lastProgress) deadline = new Deadline(systemClock, STALL_MS);
    lastProgress = progress;
    if (deadline.passed())
      throw unknownOutcome(
        `The wait ran out: ${job?.stall ?? (job ? `the ${job.kind} is ${job.state}` : 'no job has started')}.`,
      );
    await sleep(systemClock, 2 * pollMsFor(spec));
  }
}

export function awaitDrain(
  spec: ClusterSpec,
  quorums: EtcdQuorums,
  name: string,
  options: Following,
): Promise<ClusterConfig> {
  return follow(spec, quorums, options, ['move', 'repair'], (head, reports) => {
    const node = head.nodes.find((candidate) => candidate.name === name);
    if (!node) return head;
    if (!node.draining)
      throw new PilebridgeError('FAULT', `The drain was interrupted: ${head.reason}.`, 'Run the command again.');
    const sides = head.groups.flatMap((group) => group.sides).filter(({ pile }) => pile === node.pile);
    const whole = sides.every(({ disks }) => disks.every(({ fill }) => !fill));
    const idle = (reports.get(name)?.tablets.length ?? 0) === 0;
    return whole && idle && storageNodesOf(head, node.pile).every((holder) => holder.name !== name) ? head : null;
  });
}

/** Asks the leading controller through its etcd. One verify runs at a time, and a request that is under way is shared. */
export function verify(
  spec: ClusterSpec,
  quorums: EtcdQuorums,
  repair: boolean,
  options: Following,
): Promise<Verified> {
  let asked: string | null = null;
  return follow(spec, quorums, options, ['verify'], async (head) => {
    const quorum = quorums.get(deciderOf(head));
    try {
      const { value, revision } = await quorum.readHint('verify', REPORT_TIMEOUT_MS);
      if (value?.result && value.id === asked) {
        const { checkedBytes, mismatches, repaired, unchecked, details } = value.result;
        return { checkedBytes, mismatches, repaired, unchecked, details };
      }
      if (value?.result === null) asked = value.repair === repair ? value.id : null;
      else
        await quorum.swapHint(
          'verify',
          revision,
          { id: (asked = systemRandom.id()), repair, result: null },
          REPORT_TIMEOUT_MS,
        );
      return null;
    } catch (error) {
      throw isFault(error) ? unreachableError([[quorum.name, error.message]]) : error;
    }
  });
}
