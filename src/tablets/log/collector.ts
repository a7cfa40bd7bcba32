import { blobChannelIndex, type BlobId, LOG_CHANNEL, ORIGIN, type Position, positionOf } from '../../disk/blob-id.js';
import { codec } from '../../disk/engine/entry.js';
import { type Actor, MAX_IDS } from '../../disk/requests.js';
import { Deadline, sleep } from '../../runtime/clock.js';
import type { Runtime } from '../../runtime/runtime.js';
import { allFinished, batches } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import type { Channels } from './channels.js';
import type { DataWriter } from './data-writer.js';
import { encodeList, type Snapshot } from './entry.js';
import type { LogWriter } from './log-writer.js';
import type { AnyState, Flags } from './state.js';

/** Lets the flags of many entries share one collect. */
const GATHER_MS = 200;
/** A snapshot is due when the log after the last one outweighs this, and that snapshot. */
const LEAST_LOG_BYTES = 256 * KiB;
/** Encoding one holds up every request. */
const PART_BYTES = 256 * KiB;
const SNAPSHOT_RETRY_MS = 5000;

function* encoded(rows: Iterable<unknown>): Generator<Buffer> {
  for (const row of rows) yield codec.pack(row);
}

/** Gives a tablet's space back: sends its flags and barriers, takes snapshots, and cuts the log behind them. */
export class Collector {
  readonly #barriersSent = new Map<number, Position>();
  /** The number of each channel's last collect that succeeded. */
  readonly #lastCollects = new Map<number, Position>();
  #collects = 0;
  #nextSnapshot: Deadline;

  constructor(
    private readonly runtime: Runtime,
    private readonly channels: Channels,
    private readonly actor: NonNullable<Actor>,
    private readonly state: AnyState,
    private readonly data: DataWriter,
    private readonly log: LogWriter,
  ) {
    this.#nextSnapshot = new Deadline(runtime.clock, 0);
  }

  async round(): Promise<void> {
    const { state, log } = this;
    const unsent = this.channels.dataIndexes.some((channel) => this.#needsBarrier(channel));
    if (!unsent && state.unconfirmed.length === 0 && !this.#isSnapshotDue()) return;
    await sleep(this.runtime.clock, GATHER_MS, this.runtime.signal);

    // Taken at one instant: every blob under this barrier has its Keep among these flags, or earlier, or is an orphan.
    const barrier = this.data.settledThrough;
    const flags = [...state.unconfirmed];
    const { position, logBytes, snapshot } = state;
    const rows = this.#isSnapshotDue() ? state.rows() : null;
    // Recovery voids a last entry whose blobs are gone, so one must follow before any of them may be collected.
    if (log.endsOpen) await log.append({});

    await allFinished(this.channels.dataIndexes.map((channel) => this.#collect(channel, flags, barrier)));
    log.confirmed = position;
    state.confirm(position);
    if (snapshot) await this.#cutLog(snapshot.position);
    if (rows) await this.#writeSnapshot({ position, logBytes, parts: [] }, rows);
  }

  #needsBarrier(channel: number): boolean {
    return (this.#barriersSent.get(channel) ?? ORIGIN) < this.data.lastPositionIn(channel);
  }

  #isSnapshotDue(): boolean {
    const { tailBytes } = this.state;
    return tailBytes > LEAST_LOG_BYTES && tailBytes > this.state.snapshotBytes && this.#nextSnapshot.passed();
  }

  async #collect(channel: number, flags: Flags[], soft: Position): Promise<void> {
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

  async #cutLog(hard: Position): Promise<void> {
    if (this.#barriersSent.get(LOG_CHANNEL) === hard) return;
    const barriers = [{ channel: this.channels.name(LOG_CHANNEL), soft: ORIGIN, hard }];
    await this.channels.group(LOG_CHANNEL).collect({ actor: this.actor, keep: [], doNotKeep: [], barriers });
    this.#barriersSent.set(LOG_CHANNEL, hard);
  }

  /** The flags up to its position are confirmed, so it need not hold them. A crash leaves its parts as orphans. */
  async #writeSnapshot(snapshot: Snapshot, rows: Iterable<unknown>): Promise<void> {
    try {
      for (const part of batches(encoded(rows), PART_BYTES, ({ length }) => length)) {
        const data = [encodeList(part)];
        const ids = this.data.name(data);
        snapshot.parts.push(...ids);
        await this.data.write(ids, data, false);
      }
    } catch (error) {
      this.data.settle(snapshot.parts);
      this.#nextSnapshot = new Deadline(this.runtime.clock, SNAPSHOT_RETRY_MS);
      throw error;
    }
    await this.log.append({ snapshot: { ...snapshot, replaces: this.state.snapshot?.parts ?? [] } });
    // A warm-up leaves out the last entry, and the log before this one is about to be cut.
    await this.log.append({});
  }
}
