import type { ClusterSpec } from '../../config/schema.js';
import { isUnderWay, type JobReport } from '../../controller/job-report.js';
import { Deadline, sleep, systemClock } from '../../runtime/clock.js';
import { hasCode, PilebridgeError } from '../../runtime/errors.js';
import { checkVolumeName, parseSnapshot } from '../../volumes/client/names.js';
import type {
  CloneInfo,
  ScheduleChange,
  SnapshotInfo,
  SnapshotListing,
  SnapshotName,
} from '../../volumes/client/snapshots.js';
import type { ScheduleRule } from '../../volumes/layers/tree.js';
import { STALL_MS } from '../changes/completion.js';
import type { Following } from '../changes/jobs.js';
import { jobsOf } from '../health/diagnosis.js';
import { AdminClient } from '../nodes/admin-client.js';
import { askNodes, pollMsFor } from '../nodes/reports.js';

export interface SnapshotEntry extends SnapshotInfo {
  /** Of its read-only export, at a node of the serving pile. Null if that has no NBD address. */
  uri: string | null;
}

interface DryRun {
  dryRun?: boolean | undefined;
}

export interface CloneOptions extends DryRun, Following {
  pool?: string | undefined;
  /** False returns once the clone has begun. */
  wait?: boolean | undefined;
}

/** Takes, lists, deletes and clones snapshots, rolls back to them, and sets their schedules. Each is `VOLUME@NAME`. */
export class Snapshots {
  private constructor(private admin: AdminClient) {}

  static async connect(spec: ClusterSpec): Promise<Snapshots> {
    return new Snapshots(await AdminClient.connect(spec));
  }

  async list(volume?: string): Promise<Omit<SnapshotListing, 'snapshots'> & { snapshots: SnapshotEntry[] }> {
    return this.#located(
      await this.admin.request<SnapshotListing>('GET', '/snapshots', volume === undefined ? {} : { volume }),
    );
  }

  /** At one instant for all the volumes. A snapshot that they have already is left as it is. */
  async create(
    volumes: string[],
    name: string,
    { dryRun }: DryRun = {},
  ): Promise<{ snapshots: SnapshotEntry[]; changed: boolean }> {
    volumes.forEach(checkVolumeName);
    const query = { volume: volumes.join(), name, forReal: String(!dryRun) };
    return this.#located(
      await this.admin.request<{ snapshots: SnapshotInfo[]; changed: boolean }>('PUT', '/snapshots', query),
    );
  }

  /** The space comes back afterwards, as a job of the copy machine. */
  async remove(snapshot: string, { dryRun }: DryRun = {}): Promise<SnapshotName & { changed: boolean }> {
    return this.admin.request('DELETE', '/snapshots', queryOf(snapshot, dryRun));
  }

  /** Erases what was written since the volume's last snapshot. Refused while the volume is held. */
  async rollback(snapshot: string, { dryRun }: DryRun = {}): Promise<SnapshotName & { changed: boolean }> {
    return this.admin.request('PATCH', '/snapshots', queryOf(snapshot, dryRun));
  }

  /** Makes an independent volume. The copy is the controller's, so giving up the wait does not stop it. */
  async clone(snapshot: string, name: string, options: CloneOptions = {}): Promise<CloneInfo & { uri: string | null }> {
    const { dryRun, pool, wait = true } = options;
    const query = { ...queryOf(snapshot, dryRun), clone: name, ...(pool !== undefined && { pool }) };
    const begun = await this.admin.request<CloneInfo>('PUT', '/clones', query);
    const waits = wait && !dryRun && begun.cloning;
    if (waits) await this.#follow(name, options);
    return { ...begun, cloning: begun.cloning && !waits, uri: this.admin.uriOf(name) };
  }

  /** Null ends the schedule, and leaves its snapshots. */
  schedule(volume: string, rule: ScheduleRule | null, { dryRun }: DryRun = {}): Promise<ScheduleChange> {
    const query = { volume, forReal: String(!dryRun), everyMs: String(rule?.everyMs), keep: String(rule?.keep) };
    return this.admin.request(rule ? 'PUT' : 'DELETE', '/schedules', query);
  }

  /** Waits for a clone to be whole, also through a failover. */
  async #follow(name: string, { timeoutMs, onProgress }: Following): Promise<void> {
    const { spec } = this.admin;
    let deadline = new Deadline(systemClock, timeoutMs ?? STALL_MS);
    for (let [steps, cause] = [-1, 'no job has started']; ;) {
      const isOwn = (job: JobReport): boolean => job.kind === 'clone' && job.subject === `volume ${name}`;
      const job = jobsOf(await askNodes(spec)).find((one) => isOwn(one) && isUnderWay(one));
      if (job) onProgress?.(job);
      if (job && job.steps !== steps && timeoutMs === undefined) deadline = new Deadline(systemClock, STALL_MS);
      if (job) [steps, cause] = [job.steps, job.stall ?? `it is ${job.state}`];
      else if (await this.#isWhole(name)) return;
      if (deadline.passed())
        throw new PilebridgeError(
          'TIMEOUT',
          `The wait for the clone ran out: ${cause}.`,
          'The clone goes on. Run the command again to follow it.',
        );
      await sleep(systemClock, 2 * pollMsFor(spec));
    }
  }

  async #isWhole(name: string): Promise<boolean> {
    try {
      const { cloning } = await this.admin.request<{ cloning: boolean }>('GET', '/clones', { clone: name });
      return !cloning;
    } catch (error) {
      if (!hasCode(error, 'UNREACHABLE', 'TIMEOUT')) throw error;
      this.admin = await AdminClient.connect(this.admin.spec).catch(() => this.admin);
      return false;
    }
  }

  #located<T extends { snapshots: SnapshotInfo[] }>(result: T): T & { snapshots: SnapshotEntry[] } {
    const snapshots = result.snapshots.map((one) => ({ ...one, uri: this.admin.uriOf(`${one.volume}@${one.name}`) }));
    return { ...result, snapshots };
  }
}

function queryOf(text: string, dryRun: boolean | undefined): Record<string, string> {
  const { volume, snapshot } = parseSnapshot(text);
  return { volume, name: snapshot, forReal: String(!dryRun) };
}
