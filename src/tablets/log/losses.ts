import { blobChannelIndex, type BlobId, blobPosition, LOG_CHANNEL, ORIGIN } from '../../disk/blob-id.js';
import { type Actor, type BlobFacts, blobBatches } from '../../disk/requests.js';
import type { Clock, Deadline } from '../../runtime/clock.js';
import type { Holding } from '../tablet.js';
import { type Blobs, channelBatches, type Channels } from './channels.js';
import type { Collector } from './collector.js';
import type { LogWriter } from './log-writer.js';
import type { AnyState } from './state.js';
import { inSlices } from './stored-log.js';

/** The log remembers this many lost blobs. A verify finds the others again. */
export const MAX_LOST = 1000;
/** What looking at one blob id weighs in a slice. */
const ID_BYTES = 16;

/**
 * What a running tablet knows to be lost, and its attempts to get that back. A lost payload fails only what holds it.
 * A lost part of the log costs nothing, since the state is in memory and is saved again.
 */
export class Losses {
  #holders = new Map<BlobId, Holding>();

  constructor(
    private readonly clock: Clock,
    readonly channels: Channels,
    readonly actor: NonNullable<Actor>,
    readonly state: AnyState,
    private readonly log: LogWriter,
    private readonly collector: Collector,
  ) {}

  /** What cannot be read, and has not been overwritten or deleted since. */
  get names(): string[] {
    return [...new Set([...this.#current().values()].flatMap(({ name }) => name ?? []))];
  }

  /** The index of the first of these blobs that is known to be lost, or -1. */
  indexOfLost(ids: BlobId[]): number {
    return this.#holders.size === 0 ? -1 : ids.findIndex((id) => this.#holders.has(id));
  }

  /** Finds out what holds each of the blobs that the log remembers as lost. */
  async load(): Promise<void> {
    this.#holders = await this.holdersOf(this.state.lost);
  }

  /** For each thing that a client may ask for, such as a key: its first blob that `listed` lacks. */
  missingFrom(listed: Map<BlobId, BlobFacts>): BlobId[] {
    const missing: BlobId[] = [];
    for (const { name, blobs } of this.state.machine.holdings?.() ?? []) {
      const id = name === null ? undefined : blobs.find((blob) => !listed.get(blob)?.stored);
      if (id && missing.push(id) === MAX_LOST) break;
    }
    return missing;
  }

  /** What holds each blob, by a walk over the whole state as of this call. Blobs that nothing holds are left out. */
  async holdersOf(ids: BlobId[]): Promise<Map<BlobId, Holding>> {
    const wanted = new Set(ids);
    const holders = new Map<BlobId, Holding>();
    await inSlices(
      this.clock,
      (wanted.size > 0 && this.state.machine.holdings?.()) || [],
      ({ blobs }) => ID_BYTES * (1 + blobs.length),
      (holding) => holding.blobs.forEach((id) => wanted.has(id) && holders.set(id, holding)),
    );
    return holders;
  }

  /** Notes blobs that no store has, and returns the names of what is lost with them. */
  async explain(ids: BlobId[], deadline: Deadline): Promise<string[]> {
    if (ids.some((id) => this.isOfLog(id))) await this.replaceLog(deadline);
    const holders = await this.holdersOf(ids.filter((id) => blobChannelIndex(id) !== LOG_CHANNEL));
    await this.#remember(holders, []);
    return [...new Set([...holders.values()].flatMap(({ name, isHeld }) => (isHeld() ? (name ?? []) : [])))];
  }

  /** Whether a start would need this entry or part of a checkpoint. */
  isOfLog(id: BlobId): boolean {
    const { checkpoint, position } = this.state;
    if (blobChannelIndex(id) !== LOG_CHANNEL) return checkpoint?.parts.includes(id) ?? false;
    return blobPosition(id) > (checkpoint?.position ?? ORIGIN) && blobPosition(id) <= position;
  }

  replaceLog(deadline: Deadline): Promise<void> {
    return this.collector.replaceLog(deadline);
  }

  /**
   * Looks everywhere for blobs that a plain read did not give, stores again those that it finds, and notes the others.
   */
  async recover(holders: Map<BlobId, Holding>): Promise<{ found: Blobs; stored: boolean }> {
    const { actor, channels } = this;
    const isHeld = (id: BlobId): boolean => holders.get(id)?.isHeld() ?? false;
    const found = await channels.seek([...holders.keys()], actor);
    const needed = new Map([...found].filter(([id]) => isHeld(id)));
    const stored = await channels.storeAgain(needed, actor);
    // If a blob was dropped meanwhile, storing it again may have undone its DoNotKeep, so that is sent again.
    const dropped = [...needed.keys()].filter((id) => !isHeld(id));
    const held = await this.holdersOf(dropped);
    await this.discard(dropped.filter((id) => !held.has(id)));
    await this.#remember(new Map([...holders].filter(([id]) => !found.has(id))), [...found.keys()]);
    return { found, stored };
  }

  /** A node that has come back may have what was lost. */
  async seekAgain(): Promise<void> {
    const lost = this.#current();
    for (const ids of blobBatches(lost.keys()))
      await this.recover(new Map([...lost].filter(([id]) => ids.includes(id))));
  }

  /** Sends DoNotKeep for blobs that the state has dropped for good. */
  async discard(ids: BlobId[]): Promise<void> {
    for (const [channel, doNotKeep] of channelBatches(ids))
      await this.channels.group(channel).collect({ actor: this.actor, keep: [], doNotKeep, barriers: [] });
  }

  #current(): Map<BlobId, Holding> {
    for (const [id, { isHeld }] of this.#holders) if (!isHeld()) this.#holders.delete(id);
    return this.#holders;
  }

  async #remember(lost: Map<BlobId, Holding>, found: BlobId[]): Promise<void> {
    const holders = this.#current();
    let changed = found.filter((id) => holders.delete(id)).length > 0;
    for (const [id, holding] of lost) {
      if (holders.has(id) || holders.size >= MAX_LOST || holding.name === null || !holding.isHeld()) continue;
      holders.set(id, holding);
      changed = true;
    }
    if (changed) await this.log.append({ lost: [...holders.keys()] });
  }
}
