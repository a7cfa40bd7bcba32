import { blobChannelIndex, type BlobId, LOG_CHANNEL, ORIGIN, type Position, positionOf } from '../../disk/blob-id.js';
import { type Actor, MAX_IDS } from '../../disk/requests.js';
import { Deadline, sleep } from '../../runtime/clock.js';
import { messageOf } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { Notifier } from '../../runtime/notifier.js';
import type { Runtime } from '../../runtime/runtime.js';
import { allFinished, batches } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import type { Channels } from './channels.js';
import type { DataWriter } from './data-writer.js';
import { encodeParts } from './entry.js';
import type { LogWriter } from './log-writer.js';
import type { AnyState, Flags } from './state.js';

/** Lets the flags of many entries share one collect. */
const GATHER_MS = 200;
/** A checkpoint is due when the log since the last one is larger than both this and that last checkpoint. */
const LEAST_LOG_BYTES = 256 * KiB;
/** A checkpoint that gives space back needs only this much log, so that one never follows another by itself. */
const LEAST_SHRINKING_LOG_BYTES = 16 * KiB;
const CHECKPOINT_RETRY_MS = 5000;
/** A round that gets no further for this long is reported. */
const STUCK_MS = 10_000;

/**
 * Gives a tablet's space back: sends its Keep and DoNotKeep flags and its barriers, takes the tablet's checkpoints, and
 * cuts the log behind them. A barrier never covers a blob that is still in flight, or one whose Keep is unsent.
 *
 * `TabletLog` calls `round` after commits, and on a timer. A round sends each data channel its flags and soft barrier,
 * gives the newest log entry a Keep, cuts the log up to the last checkpoint, and then writes a new checkpoint if one is
 * due. A round that fails is repeated, and a new generation sends again the flags that its log shows unconfirmed.
 */
export class Collector {
  readonly #barriersSent = new Map<number, Position>();
  /** The number of each channel's last collect that succeeded. */
  readonly #lastCollects = new Map<number, Position>();
  readonly #cuts = new Notifier();
  #collects = 0;
  #markedEntry: BlobId | undefined;
  #nextCheckpoint: Deadline;
  /** A checkpoint is due, however short the log, until one includes the entry at this position. */
  #checkpointWanted = ORIGIN;
  #checkpointFailure: string | null = null;
  #unfinished: { reported: Deadline; cause: string } | null = null;

  constructor(
    private readonly runtime: Runtime,
    private readonly channels: Channels,
    private readonly actor: NonNullable<Actor>,
    private readonly state: AnyState,
    private readonly data: DataWriter,
    private readonly log: LogWriter,
  ) {
    this.#nextCheckpoint = new Deadline(runtime.clock, 0);
  }

  /** Why the tablet's space is not being given back. */
  get stuck(): string | null {
    if (this.#unfinished?.reported.passed()) return `garbage collection is stuck: ${this.#unfinished.cause}`;
    return this.#checkpointFailure !== null && this.#checkpointNeed()
      ? `the log cannot be cut: ${this.#checkpointFailure}`
      : null;
  }

  async round(): Promise<void> {
    const { state } = this;
    const unsent = this.channels.dataIndexes.some((channel) => this.#needsBarrier(channel));
    const idle = !unsent && state.unconfirmed.length === 0 && this.#markedEntry === state.tail.at(-1);
    if (idle && !this.#dueCheckpoint() && !this.#unfinished) return;
    const unfinished = (this.#unfinished ??= this.#begun());
    await sleep(this.runtime.clock, GATHER_MS, this.runtime.signal);
    try {
      await this.#collectAll();
      this.#unfinished = null;
    } catch (error) {
      unfinished.cause = messageOf(error);
      throw error;
    }
  }

  wantCheckpoint(): void {
    this.#checkpointWanted = this.state.position;
    this.log.commits.notify();
  }

  /** Takes a checkpoint and cuts the log. Resolves once a start needs none of the present entries and parts. */
  async replaceLog(deadline: Deadline): Promise<void> {
    const { position } = this.state;
    this.wantCheckpoint();
    while ((this.#barriersSent.get(LOG_CHANNEL) ?? ORIGIN) < position) {
      if (deadline.passed() || this.runtime.signal.aborted)
        throw new Fault('TIMEOUT', this.stuck ?? 'its index is being saved again');
      await this.#cuts.next(this.runtime.clock, GATHER_MS);
    }
  }

  /** Sends Keep flags that no entry of the log would send again. It raises no barrier. */
  async keep(keep: BlobId[]): Promise<void> {
    const flags = [{ keep, doNotKeep: [] }];
    await allFinished(this.channels.dataIndexes.map((channel) => this.#collect(channel, flags, ORIGIN)));
  }

  /** Writes the parts of a checkpoint. If no entry comes to name them, as after a crash, a barrier collects them. */
  async writeParts(rows: Iterable<unknown>, mayUseReserve: boolean): Promise<BlobId[]> {
    const parts: BlobId[] = [];
    try {
      for (const part of encodeParts(rows)) {
        const ids = [this.data.open()(0, part)];
        parts.push(...ids);
        await this.data.write(ids, [part], { essential: mayUseReserve, mayFail: true });
        this.#unfinished &&= this.#begun();
      }
      return parts;
    } catch (error) {
      this.data.settle(parts);
      throw error;
    }
  }

  #begun(): { reported: Deadline; cause: string } {
    return { reported: new Deadline(this.runtime.clock, STUCK_MS), cause: 'a disk does not answer, or is full' };
  }

  async #collectAll(): Promise<void> {
    const { state, log } = this;
    // Taken at one instant: every blob under this barrier has its Keep among these flags, or earlier, or is an orphan.
    const barrier = this.data.settledThrough;
    const flags = [...state.unconfirmed];
    const { position, logBytes, checkpoint } = state;
    const need = this.#dueCheckpoint();
    const rows = need && state.rows();
    // Recovery voids a last entry whose parallel blobs are gone, so another entry must follow before they may go.
    if (log.endsOpen) await log.append({});

    await allFinished(this.channels.dataIndexes.map((channel) => this.#collect(channel, flags, barrier)));
    log.confirmed = position;
    state.confirm(position);
    await this.#markLog(checkpoint?.position ?? ORIGIN);
    if (!rows) return;
    const parts = await this.#tryParts(rows, need === 'urgent');
    if (!parts) return;
    await log.append({ checkpoint: { position, logBytes, parts, replaces: state.checkpoint?.parts ?? [] } });
    // A warm-up skips the last entry, so that must not be the checkpoint's: the log before it is about to be cut.
    await log.append({});
  }

  #needsBarrier(channel: number): boolean {
    return (this.#barriersSent.get(channel) ?? ORIGIN) < this.data.lastPositionIn(channel);
  }

  /**
   * A checkpoint that frees more than it takes may use the reserve. Any other waits while the disks are short of room.
   */
  #checkpointNeed(): 'urgent' | 'ordinary' | null {
    const { tailBytes, checkpointBytes, checkpoint, machine } = this.state;
    if ((checkpoint?.position ?? ORIGIN) < this.#checkpointWanted) return 'urgent';
    const shrinks =
      tailBytes > LEAST_SHRINKING_LOG_BYTES &&
      checkpointBytes + tailBytes > 2 * (machine.rowBytes ?? checkpointBytes) + LEAST_LOG_BYTES;
    if (shrinks) return 'urgent';
    return tailBytes > Math.max(LEAST_LOG_BYTES, checkpointBytes) && this.log.hasSpareRoom ? 'ordinary' : null;
  }

  #dueCheckpoint(): 'urgent' | 'ordinary' | null {
    return this.#nextCheckpoint.passed() ? this.#checkpointNeed() : null;
  }

  async #collect(channel: number, flags: Omit<Flags, 'position'>[], soft: Position): Promise<void> {
    const here = (id: BlobId): boolean => blobChannelIndex(id) === channel;
    const dropped = new Set(flags.flatMap(({ doNotKeep }) => doNotKeep.filter(here)));
    const ids = [...flags.flatMap(({ keep }) => keep.filter((id) => here(id) && !dropped.has(id))), ...dropped];
    if (ids.length === 0 && !this.#needsBarrier(channel)) return;
    const pages = ids.length === 0 ? [[]] : [...batches(ids, MAX_IDS)];
    const [group, name] = [this.channels.group(channel), this.channels.name(channel)];
    for (const page of pages) {
      // This generation sends again whatever flags an earlier one sent after its last barrier.
      const previous = this.#lastCollects.get(channel) ?? (await group.barrierOf(name)).number ?? ORIGIN;
      const number = positionOf(this.actor.generation, ++this.#collects);
      this.#lastCollects.set(channel, previous);
      await group.collect({
        order: { channel: name, previous, number },
        actor: this.actor,
        keep: page.filter((id) => !dropped.has(id)),
        doNotKeep: page.filter((id) => dropped.has(id)),
        barriers: page === pages.at(-1) ? [{ channel: name, soft, hard: ORIGIN, number }] : [],
      });
      this.#lastCollects.set(channel, number);
    }
    this.#barriersSent.set(channel, soft);
  }

  /**
   * Cuts the log up to `hard`, and gives the newest entry a Keep. Should that entry be lost, the Keep tells a start
   * that it had been acknowledged.
   */
  async #markLog(hard: Position): Promise<void> {
    const newest = this.state.tail.at(-1);
    const keep = newest && newest !== this.#markedEntry ? [newest] : [];
    const isCut = (this.#barriersSent.get(LOG_CHANNEL) ?? ORIGIN) === hard;
    const barriers = isCut ? [] : [{ channel: this.channels.name(LOG_CHANNEL), soft: ORIGIN, hard }];
    if (keep.length + barriers.length === 0) return;
    await this.channels.group(LOG_CHANNEL).collect({ actor: this.actor, keep, doNotKeep: [], barriers });
    this.#markedEntry = newest;
    this.#barriersSent.set(LOG_CHANNEL, hard);
    this.#cuts.notify();
  }

  /** Writes a checkpoint's parts, or gives null if there is no room. They omit flags, which are confirmed by now. */
  async #tryParts(rows: Iterable<unknown>, mayUseReserve: boolean): Promise<BlobId[] | null> {
    try {
      const parts = await this.writeParts(rows, mayUseReserve);
      this.#checkpointFailure = null;
      return parts;
    } catch (error) {
      this.#nextCheckpoint = new Deadline(this.runtime.clock, CHECKPOINT_RETRY_MS);
      if (!isFault(error, 'NO_SPACE')) throw error;
      this.#checkpointFailure = error.message;
      // The next round gives back the parts that were written.
      this.log.commits.notify();
      return null;
    }
  }
}
