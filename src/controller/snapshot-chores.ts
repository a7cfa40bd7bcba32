import type { Stream } from '../copy/copy-job.js';
import { Budget } from '../runtime/budget.js';
import { Deadline } from '../runtime/clock.js';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import type { Entry } from '../tablets/catalog.js';

import { SnapshotTaker } from '../volumes/client/snapshot-taker.js';
import type { VolumeApi } from '../volumes/tablet/tablet.js';
import type { ControllerContext } from './context.js';
import type { Job, Jobs } from './jobs.js';
import type { Placed } from './placer.js';
import { cloneStream, mergeStream } from './snapshot-streams.js';

const REVIEW_MS = 250;
const CHORES_AT_ONCE = 8;
/** A volume whose chore has failed is left alone for this long. */
const REST_MS = 2000;
/** A snapshot that is undecided after so many request timeouts has lost its taker. */
const ABANDONED_TIMEOUTS = 2;

/** Such as `auto-20260105-140000`, in UTC. */
const nameAt = (nowMs: number): string =>
  `auto-${new Date(nowMs).toISOString().slice(0, 19).replace(/[-:]/g, '').replace('T', '-')}`;

/**
 * What the leading pile's controller does for snapshots: it ends those whose taker has died, follows the schedules, and
 * runs merges and clones on the copy machine. All of that is read from the catalog and the volumes' logs, so another
 * controller goes on with it, and two at once do no harm.
 */
export class SnapshotChores {
  readonly #taker: SnapshotTaker;
  readonly #turns = new Budget(CHORES_AT_ONCE);
  readonly #running = new Map<string, Job<Stream>>();
  /** The chores under way, by tablet or agreement, and when each may come again. */
  readonly #busy = new Map<number | string, Deadline | null>();
  readonly #undecided = new Map<string, Deadline>();
  readonly #failures = new Map<number | string, string>();

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
    private readonly jobs: Jobs,
    /** Null unless this pile leads. */
    private readonly placed: () => Placed | null,
  ) {
    this.#taker = new SnapshotTaker(runtime, context.directory);
    startRoutine(runtime, { name: 'tending snapshots', everyMs: REVIEW_MS, round: () => this.#review() });
  }

  #review(): void {
    const { entries = [], agreements = [], busy = [] } = this.placed() ?? {};
    const clones = entries.filter(({ origin }) => origin);
    const wanted = new Set([...clones.map(({ id }) => `clone ${id}`), ...entries.map(({ id }) => `merge ${id}`)]);
    for (const [key, job] of this.#running) {
      // A clone that is done stays here until the listing shows that, or it would start again.
      if (wanted.has(key) && !(job.done && job.info.kind === 'merge')) continue;
      job.stop();
      this.#running.delete(key);
    }
    for (const [key, rest] of this.#busy) if (rest?.passed()) this.#busy.delete(key);
    for (const id of this.#undecided.keys()) if (!agreements.some((one) => one.id === id)) this.#undecided.delete(id);

    for (const { id, committed } of agreements) {
      const patienceMs = committed ? REST_MS : ABANDONED_TIMEOUTS * this.context.settings.requestTimeout;
      const patience = this.#undecided.get(id) ?? new Deadline(this.runtime.clock, patienceMs);
      this.#undecided.set(id, patience);
      if (patience.passed()) this.#do(id, () => this.#taker.finish(id));
    }
    for (const clone of clones) this.#do(clone.id, () => this.#tendClone(clone, entries));
    for (const entry of entries.filter(({ id }) => busy.includes(id))) this.#do(entry.id, () => this.#tend(entry));
  }

  #do(key: number | string, chore: () => Promise<void>): void {
    const { clock, crash, log } = this.runtime;
    if (this.#busy.has(key)) return;
    const rest = (restMs: number): void => void this.#busy.set(key, new Deadline(clock, restMs));
    this.#busy.set(key, null);
    this.#turns.spend(1, chore).then(
      () => {
        this.#failures.delete(key);
        rest(0);
      },
      (error: unknown) => {
        if (!isFault(error) && !(error instanceof PilebridgeError)) {
          crash(error);
          return;
        }
        const cause = messageOf(error);
        if (this.#failures.get(key) !== cause) log.warn({ cause }, 'tending snapshots failed');
        this.#failures.set(key, cause);
        rest(REST_MS);
      },
    );
  }

  async #tend(entry: Entry): Promise<void> {
    const { directory } = this.context;
    const volume = directory.router.open<VolumeApi>(entry);
    const { pending, due, surplus, mergeBytes } = await volume.layers({ measured: false });
    if (mergeBytes !== null) this.#start('merge', entry, () => mergeStream(directory, entry));
    if (pending.length + Number(surplus) + Number(due) === 0) return;
    // Read after the volume, so that a pending snapshot which it lacks is one that was aborted.
    const { entries, agreements = [] } = await directory.list();
    for (const id of pending) if (!agreements.some((one) => one.id === id)) await this.#taker.finish(id, [entry]);
    if (surplus) await this.#trim(entry);
    const current = entries.filter(({ id }) => id === entry.id);
    if (!due || current.length === 0) return;
    await this.#taker.take(current, nameAt(this.runtime.clock.wallMs()), true);
    await this.#trim(entry);
  }

  /** Deletes the schedule's snapshots that are too many, but none that is being cloned. */
  async #trim(entry: Entry): Promise<void> {
    const { directory } = this.context;
    const { entries } = await directory.list();
    const spared = entries.flatMap(({ origin }) => (origin?.tablet === entry.id ? origin.snapshot : []));
    await directory.router.open<VolumeApi>(entry).deleteSurplus({ spared });
  }

  /** A clone whose snapshot has gone can never be whole, and no client has used it. */
  async #tendClone(clone: Entry, entries: Entry[]): Promise<void> {
    const { directory } = this.context;
    const { origin } = clone;
    const job = this.#running.get(`clone ${clone.id}`);
    if (!origin || (job && job.job.progress.stall === null)) return;
    const source = entries.find(({ id }) => id === origin.tablet);
    const layers = source && (await directory.router.open<VolumeApi>(source).layers({ measured: false }));
    if (source && layers?.snapshots.some(({ id }) => id === origin.snapshot)) {
      this.#start('clone', clone, () => cloneStream(this.runtime.clock, directory, source, clone, origin));
      return;
    }
    await directory.catalog().abandon({ kind: clone.kind, name: clone.name, tablet: clone.id });
  }

  #start(kind: 'merge' | 'clone', { id, name }: Entry, stream: () => Stream): void {
    const key = `${kind} ${id}`;
    if (this.#running.has(key) || this.runtime.signal.aborted) return;
    this.#running.set(
      key,
      this.jobs.start({ kind, pile: this.context.bridge.pile, subject: `volume ${name}` }, [stream()]),
    );
  }
}
