import { refuse } from '../../piles/operations.js';
import { backoffMs, sleep } from '../../runtime/clock.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import { allFinished, ignore } from '../../runtime/tasks.js';
import { listed } from '../../runtime/text.js';
import type { Agreement } from '../../tablets/agreements.js';
import type { Entry } from '../../tablets/catalog.js';
import type { Directory } from '../../tablets/directory.js';
import type { Client } from '../../tablets/tablet.js';
import type { FreezeRefusal } from '../layers/snapshotter.js';
import { MAX_SNAPSHOTS } from '../layers/tree.js';
import type { VolumeApi } from '../tablet/tablet.js';

const ATTEMPTS = 6;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [50, 1000];

/**
 * Takes a snapshot of some volumes at one instant, for all of them or for none. It may die at any step: the catalog's
 * `Agreement` says what the tablets' pending snapshots become, and anyone can `finish` that.
 *
 * `take` proposes the agreement, has every tablet freeze and then secure its layer, and commits only if all did. An
 * attempt that a restart or a slow tablet has broken is aborted, and made again.
 */
export class SnapshotTaker {
  constructor(
    private readonly runtime: Runtime,
    private readonly directory: Directory,
  ) {}

  /** Returns whether it took the snapshot. False if all volumes have it already, or the schedule's turn is gone. */
  async take(entries: Entry[], name: string, scheduled: boolean): Promise<boolean> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      if (attempt > 0) await sleep(this.runtime.clock, backoffMs(attempt, FIRST_RETRY_MS, LAST_RETRY_MS));
      if (await this.exists(entries, name)) return false;
      const outcome = await this.#attempt(entries, name, scheduled);
      if (outcome !== 'broken') return outcome === 'taken';
    }
    throw new Fault(
      'UNREACHABLE',
      `no snapshot was taken, as ${ATTEMPTS} attempts each met a restart or a slow volume`,
    );
  }

  /** Aborts a snapshot unless it is committed, and tells its tablets. `pendingIn` may have it without an agreement. */
  async finish(id: string, pendingIn: Entry[] = []): Promise<void> {
    await this.#tell(id, await this.directory.catalog().agree({ command: ['decide', id, false] }), pendingIn);
  }

  /** Tells the tablets of the commits whose makers have not got that far, so that all show them. */
  async finishCommitted(agreements: Agreement[] = []): Promise<void> {
    for (const agreement of agreements.filter(({ committed }) => committed))
      await this.#tell(agreement.id, agreement, []).catch((error: unknown) => {
        if (!isFault(error, 'DAMAGED')) throw error;
      });
  }

  /** Refuses a name that only some of the volumes have. */
  async exists(entries: Entry[], name: string): Promise<boolean> {
    const listings = await allFinished(entries.map((entry) => this.#open(entry).layers({ measured: false })));
    const ids = listings.map(({ snapshots }) => snapshots.find((one) => one.name === name)?.id);
    const [id] = ids.filter((one) => one !== undefined);
    if (id === undefined) return false;
    // Its maker may not have told all volumes yet.
    if (ids.every((one, index) => one === id || listings[index]?.pending.includes(id))) {
      if (ids.includes(undefined)) await this.finish(id);
      return true;
    }
    const having = entries.filter((_, index) => ids[index] !== undefined).map((entry) => entry.name);
    throw refuse(
      `Volume ${listed(having)} has a snapshot ${name} already, but not from one instant with all the others.`,
      'Choose another name.',
    );
  }

  async #attempt(entries: Entry[], name: string, scheduled: boolean): Promise<'taken' | 'not-due' | 'broken'> {
    const { clock, random } = this.runtime;
    const [catalog, id] = [this.directory.catalog(), random.id()];
    await allFinished(entries.map((entry) => this.#open(entry).prepare({})));
    if (!(await catalog.agree({ command: ['propose', id, entries.map((entry) => entry.id)] }))) return 'broken';
    const [createdMs, pause] = [clock.wallMs(), entries.length > 1];
    let refusals: (FreezeRefusal | null)[];
    let commit: boolean;
    try {
      refusals = await allFinished(
        entries.map((entry) =>
          this.#open(entry).freeze({ snapshot: { id, name, createdMs, sizeBytes: entry.sizeBytes, scheduled }, pause }),
        ),
      );
      const secure = (): Promise<boolean[]> => allFinished(entries.map((entry) => this.#open(entry).secure({ id })));
      commit = !refusals.some(Boolean) && (await secure()).every(Boolean);
    } catch (error) {
      // The controller aborts it otherwise.
      this.finish(id, entries).catch(ignore);
      throw error;
    }
    const agreement = await catalog.agree({ command: ['decide', id, commit] });
    await this.#tell(id, agreement, entries);
    if (agreement?.committed) return 'taken';

    for (const [index, refusal] of refusals.entries()) {
      const entry = entries[index];
      if (refusal === null || !entry) continue;
      if (refusal === 'not-due') return refusal;
      if (refusal === 'full')
        throw refuse(
          `Volume ${entry.name} has ${MAX_SNAPSHOTS} snapshots, or as many deleted ones that wait for their merge.`,
          `"pilebridge snapshot list ${entry.name}" shows what to delete, and "pilebridge repair status" the merges.`,
        );
      if (refusal.pending) await this.finish(refusal.rival, [entry]);
    }
    return 'broken';
  }

  async #tell(id: string, agreement: Agreement | null, pendingIn: Entry[]): Promise<void> {
    const commit = agreement?.committed ?? false;
    const unknown = agreement?.tablets.filter((tablet) => !pendingIn.some((entry) => entry.id === tablet)) ?? [];
    const others = unknown.length > 0 ? (await this.directory.list()).entries : [];
    const entries = [...pendingIn, ...others.filter((entry) => unknown.includes(entry.id))];
    await allFinished(
      entries.map((entry) =>
        this.#open(entry)
          .conclude({ id, commit })
          .catch((error: unknown) => {
            if (!isFault(error, 'GONE')) throw error;
          }),
      ),
    );
    if (commit) await this.directory.catalog().agree({ command: ['told', id] });
  }

  #open(entry: Entry): Client<VolumeApi> {
    return this.directory.router.open<VolumeApi>(entry);
  }
}
