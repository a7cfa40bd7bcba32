import { blobChannelIndex, type BlobId, blobPosition, LOG_CHANNEL, ORIGIN } from '../../disk/blob-id.js';
import { type Actor, blobBatches, MAX_IDS, type Verdict } from '../../disk/requests.js';
import { type Clock, Deadline } from '../../runtime/clock.js';
import { ignore } from '../../runtime/tasks.js';
import { counted } from '../../runtime/text.js';
import type { Holding, Holdings } from '../tablet.js';
import { type Blobs, channelBatches, type Channels } from './channels.js';
import type { Collector } from './collector.js';
import type { LogWriter } from './log-writer.js';
import type { AnyState } from './state.js';

/** The log remembers this many lost blobs of keys, and as many others. A verify finds the rest again. */
export const MAX_LOST = 1000;
/** A search that takes longer may outlast its caller, so its result is kept for the call that is sent again. */
const LONG_SEARCH_MS = 5000;

const NO_HOLDINGS: Holdings = { page: () => Promise.resolve({ holdings: [], next: null }), watch: () => ignore };

export type Verdicts = Map<BlobId, [pile: string, verdict: Verdict][]>;
type Holders = Map<BlobId, Holding>;

async function stillHeld(holders: Holders): Promise<Holders> {
  const holdings = [...new Set(holders.values())];
  const held = await Promise.all(holdings.map(({ isHeld }) => isHeld()));
  const gone = new Set(holdings.filter((_, index) => !held[index]));
  return new Map([...holders].filter(([, holding]) => !gone.has(holding)));
}

/**
 * What a running tablet knows to be lost, and its attempts to get that back. A lost payload fails only what holds it.
 * A lost part of the log costs nothing, since what it says is in memory and is saved again.
 */
export class Losses {
  holdings = NO_HOLDINGS;
  readonly #holders: Holders = new Map();
  /** What the log remembers as lost, until `load` has found what holds it. */
  #unplaced: BlobId[];
  #search: { ids: string; found: Promise<Holders> } | null = null;

  constructor(
    private readonly clock: Clock,
    readonly channels: Channels,
    readonly actor: NonNullable<Actor>,
    readonly state: AnyState,
    private readonly log: LogWriter,
    private readonly collector: Collector,
    /** After a force recovery nothing vouches for the pile's data, so every blob is looked for. */
    private mayLackAny: boolean,
  ) {
    this.#unplaced = mayLackAny ? [] : state.lost;
  }

  /** What cannot be read, and has not been overwritten or deleted since. */
  get names(): string[] {
    const { length } = this.#unplaced;
    const unplaced = length > 0 ? [`${counted(length, 'piece')} whose keys are being looked up`] : [];
    return [...new Set([...this.#holders.values()].flatMap(({ name }) => name ?? [])), ...unplaced];
  }

  get ids(): BlobId[] {
    return [...this.#holders.keys(), ...this.#unplaced];
  }

  /** Those of a key's blobs that are known to be lost. */
  lostOf(key: string): Holders {
    return new Map([...this.#holders].filter(([, holding]) => holding.key === key));
  }

  /** Finds out what is lost. It may read all holdings, and does nothing once it has succeeded. */
  async load(): Promise<void> {
    if (this.#unplaced.length > 0) {
      for (const [id, holding] of await stillHeld(await this.holdersOf(this.#unplaced))) this.#holders.set(id, holding);
      this.#unplaced = [];
    }
    if (!this.mayLackAny) return;
    for await (const holdings of this.#pages()) {
      const verdicts = await this.verdictsOn(holdings.flatMap(({ blobs }) => blobs));
      const isMissing = (id: BlobId): boolean => !verdicts.get(id)?.some(([, { stored }]) => stored);
      const firsts = holdings.flatMap((holding) =>
        holding.blobs
          .filter(isMissing)
          .slice(0, 1)
          .map((id) => [id, holding] as const),
      );
      await this.#remember(new Map(firsts), []);
    }
    this.mayLackAny = false;
  }

  /** Forgets what has been replaced or deleted, of one key or of all. */
  async review(key?: string): Promise<void> {
    const known = key === undefined ? new Map(this.#holders) : this.lostOf(key);
    if (known.size === 0) return;
    const held = await stillHeld(known);
    for (const id of known.keys()) if (!held.has(id)) this.#holders.delete(id);
  }

  /** What holds each blob, by a walk over the whole state. A blob that is left out is garbage, if it was logged before. */
  async holdersOf(ids: BlobId[]): Promise<Holders> {
    if (ids.length === 0) return new Map();
    if (this.#search?.ids === ids.join()) return this.#search.found;
    const [search, quick] = [{ ids: ids.join(), found: this.#walk(ids) }, new Deadline(this.clock, LONG_SEARCH_MS)];
    let isKept = false;
    this.#search = search;
    try {
      const found = await search.found;
      isKept = quick.passed();
      return found;
    } finally {
      if (!isKept && this.#search === search) this.#search = null;
    }
  }

  async verdictsOn(ids: BlobId[]): Promise<Verdicts> {
    const verdicts: Verdicts = new Map(ids.map((id) => [id, []]));
    for (const [channel, batch] of channelBatches(ids, MAX_IDS))
      for (const [pile, ofPile] of await this.channels.group(channel).judgeEach({ actor: this.actor, ids: batch }))
        for (const verdict of ofPile) verdicts.get(verdict.id)?.push([pile, verdict]);
    return verdicts;
  }

  /** Notes blobs that no store has, and returns the names of what is lost with them. */
  async explain(ids: BlobId[], deadline: Deadline): Promise<string[]> {
    if (ids.some((id) => this.isOfLog(id))) await this.replaceLog(deadline);
    const holders = await stillHeld(await this.holdersOf(ids.filter((id) => blobChannelIndex(id) !== LOG_CHANNEL)));
    await this.#remember(holders, []);
    return [...new Set([...holders.values()].flatMap(({ name }) => name ?? []))];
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
  async recover(holders: Holders): Promise<{ found: Blobs; stored: boolean }> {
    const { actor, channels } = this;
    const found = await channels.seek([...holders.keys()], actor);
    const before = await stillHeld(holders);
    const needed = new Map([...found].filter(([id]) => before.has(id)));
    const stored = await channels.storeAgain(needed, actor);
    // If a blob was dropped meanwhile, storing it again may have undone its DoNotKeep, so that is sent again.
    const after = await stillHeld(before);
    const dropped = [...needed.keys()].filter((id) => !after.has(id));
    const held = await this.holdersOf(dropped);
    await this.discard(dropped.filter((id) => !held.has(id)));
    await this.#remember(new Map([...holders].filter(([id]) => !found.has(id))), [...found.keys()]);
    return { found, stored };
  }

  /** A node that has come back may have what was lost. */
  async seekAgain(): Promise<void> {
    await this.review();
    const lost = [...this.#holders];
    for (const ids of blobBatches(lost.map(([id]) => id)))
      await this.recover(new Map(lost.filter(([id]) => ids.includes(id))));
  }

  /** Sends DoNotKeep for blobs that the state has dropped for good. */
  async discard(ids: BlobId[]): Promise<void> {
    for (const [channel, doNotKeep] of channelBatches(ids))
      await this.channels.group(channel).collect({ actor: this.actor, keep: [], doNotKeep, barriers: [] });
  }

  async *#pages(): AsyncGenerator<Holding[]> {
    for (let after: string | null = ''; after !== null;) {
      const { holdings, next } = await this.holdings.page(after);
      yield holdings;
      after = next;
    }
  }

  async #walk(ids: BlobId[]): Promise<Holders> {
    const [wanted, holders] = [new Set(ids), new Map<BlobId, Holding>()];
    let opaque: Holding | undefined;
    const note = (holding: Holding): void => {
      if (holding.opaque) opaque = holding;
      for (const id of holding.blobs) if (wanted.has(id)) holders.set(id, holding);
    };
    // A blob may move to a place that the walk has passed.
    const unwatch = this.holdings.watch(note);
    try {
      for await (const holdings of this.#pages()) holdings.forEach(note);
    } finally {
      unwatch();
    }
    for (const id of ids) if (opaque && !holders.has(id)) holders.set(id, opaque);
    return holders;
  }

  async #remember(lost: Holders, found: BlobId[]): Promise<void> {
    const holders = this.#holders;
    const fresh = await stillHeld(new Map([...lost].filter(([id, { name }]) => name !== null && !holders.has(id))));
    let changed = found.filter((id) => holders.delete(id)).length > 0;
    for (const [id, holding] of fresh) {
      if (holders.size >= (holding.key === undefined ? 2 : 1) * MAX_LOST) continue;
      holders.set(id, holding);
      changed = true;
    }
    if (changed) await this.log.append({ lost: [...new Set(this.ids)] });
  }
}
