import { isDeepStrictEqual } from 'node:util';
import { Fault, isFault } from '../runtime/fault.js';
import { sum } from '../runtime/tasks.js';
import {
  blobChannel,
  type BlobId,
  blobPosition,
  blobSize,
  type Channel,
  channelOf,
  END,
  generationAt,
  hex,
  isBlobId,
  LOG_CHANNEL,
  MAX_BLOB_BYTES,
} from './blob-id.js';
import { afterBarrier, afterFlags, barrierOf, type ChannelState, higher, newChannel } from './channel-state.js';
import type { Engine } from './engine/engine.js';
import { DO_NOT_KEEP, type Entry, KEEP, type Location } from './engine/entry.js';
import {
  type Barrier,
  type BlobFacts,
  type GenerationBlock,
  type CollectOrder,
  type CollectRequest,
  type GetResult,
  MAX_IDS,
  type Page,
  partSize,
  type PutRequest,
  type PutResult,
  type Verdict,
} from './requests.js';

/** The first letter of a key. The share's name and a blob id, a channel or a tablet follow. */
const BLOB = 'b';
const BLOCK = 'k';
const BARRIER = 'r';
/** A DoNotKeep flag below the soft barrier. */
const TOMBSTONE = 't';
/** How far a channel's garbage has been removed, while that is behind its barriers. */
const SWEEP = 'w';

/** A blob's value is its flags, and above them the era in which its payload was stored. */
const ERA_UNIT = 4;
const NONE = new Set<BlobId>();

const valueOf = (entry: Entry | undefined): number => (entry?.value as number | undefined) ?? 0;
const flagsOf = (entry: Entry | undefined): number => valueOf(entry) % ERA_UNIT;

/** How a share treats its blobs. */
export interface ShareRules {
  dataParts: number;
  /** Payloads of earlier eras count as absent. They stay until they are replaced or collected. */
  era: number;
  /** Whether a sync or a refill may bring Keeps that lie below the soft barrier. */
  lateKeeps: () => boolean;
}

export const BLOB_KINDS = [BARRIER, SWEEP, TOMBSTONE, BLOB, BLOCK];

export function holdsNoBlobs(engine: Engine): boolean {
  return [BLOB, BLOCK, BARRIER].every((kind) => engine.scan(kind, kind + END, 1).length === 0);
}

/**
 * One group's blobs, flags, barriers and generation blocks on one disk. No method waits between a check and its change.
 * `Disk` makes one for each share that it serves, checks the fence before each call, and waits for the engine to make
 * the changes durable. Its maintenance calls `tidy` for the garbage that a barrier has left.
 *
 * A Keep travels no later than its barrier. So below the soft barrier, "no Keep" means DoNotKeep for good, and needs no
 * entry: that is what keeps the index bounded. Only a sync or a refill brings late Keeps. Then they count, and
 * DoNotKeep leaves a tombstone to beat them.
 */
export class BlobStore {
  readonly #engine: Engine;
  readonly #share: string;
  readonly #rules: ShareRules;
  readonly #barriers = new Map<Channel, ChannelState>();
  readonly #blocks = new Map<number, GenerationBlock>();

  constructor(engine: Engine, share: string, rules: ShareRules) {
    this.#engine = engine;
    this.#share = share;
    this.#rules = rules;
  }

  put(
    { ids, data, keep = [], essential = false, mayUseLastRoom = false, mend = false, revive = false }: PutRequest,
    intact: ReadonlySet<BlobId> = NONE,
  ): PutResult {
    for (const [index, id] of ids.entries()) {
      if (
        isBlobId(id) &&
        partSize(id, this.#rules.dataParts) === data[index]?.length &&
        blobSize(id) > 0 &&
        blobSize(id) <= MAX_BLOB_BYTES
      )
        continue;
      throw new Fault('INVALID', `a blob must be 1 to ${MAX_BLOB_BYTES} bytes, as its id says`);
    }
    const held = ids.map((id) => {
      const entry = this.#entry(id);
      return mend ? null : entry && intact.has(id) ? entry.payload : this.#payloadOf(entry);
    });
    const newBytes = sum(data.filter((_, index) => !held[index]).map(({ length }) => length));
    if (newBytes > 0) this.#engine.space.admit(newBytes, essential, mayUseLastRoom);

    for (const id of keep) this.#keep(id);
    const discarded: BlobId[] = [];
    for (const [index, id] of ids.entries()) {
      const flags = revive ? KEEP : flagsOf(this.#entry(id));
      if (this.#isGarbage(id, flags)) discarded.push(id);
      else if (!held[index] || intact.has(id))
        this.#engine.set(this.#key(BLOB, id), flags + ERA_UNIT * this.#rules.era, held[index] ?? data[index]);
    }
    return { roomy: this.#engine.space.hasSpareRoom, discarded };
  }

  /** Those blobs of a put whose payload from an earlier era has the same bytes, so that a refill needs no new space. */
  async intactAmong({ ids, data }: PutRequest): Promise<Set<BlobId>> {
    const reads = ids.map(async (id, index) => {
      const entry = this.#entry(id);
      if (!entry?.payload || this.#payloadOf(entry)) return [];
      const bytes = await this.#read(entry.payload);
      return bytes !== 'corrupt' && data[index]?.equals(bytes) ? id : [];
    });
    return new Set((await Promise.all(reads)).flat());
  }

  async get(ids: BlobId[]): Promise<GetResult> {
    const reads = ids.map(async (id) => {
      const entry = this.#entry(id);
      const payload = this.#payloadOf(entry);
      if (!payload || this.#isGarbage(id, flagsOf(entry))) return { id, found: 'absent' as const };
      return { id, found: await this.#read(payload) };
    });
    const result: GetResult = { ids: [], data: [], corrupt: [] };
    for (const { id, found } of await Promise.all(reads)) {
      if (found === 'corrupt') result.corrupt.push(id);
      if (typeof found === 'string') continue;
      result.ids.push(id);
      result.data.push(found);
    }
    return result;
  }

  range(after: string, before: string): Page<BlobFacts> {
    const { items, next } = this.#page(BLOB, after, before);
    const live = items.filter(([id, entry]) => !this.#isGarbage(id as BlobId, flagsOf(entry)));
    return {
      items: live.map(([id, entry]) => ({
        id: id as BlobId,
        stored: this.#payloadOf(entry) !== null,
        keep: flagsOf(entry) === KEEP,
      })),
      next,
    };
  }

  judge(id: BlobId): Verdict {
    const entry = this.#entry(id);
    const flags = flagsOf(entry);
    const garbage = this.#isGarbage(id, flags);
    return {
      id,
      stored: !garbage && this.#payloadOf(entry) !== null,
      keep: !garbage && flags === KEEP,
      doomed: garbage || flags === DO_NOT_KEEP,
    };
  }

  lastLogBlob(tablet: number): BlobId | null {
    const prefix = this.#key(BLOB, channelOf(tablet, LOG_CHANNEL));
    const id = this.#engine.scan(prefix + END, prefix, 1)[0]?.[0].slice(1 + this.#share.length) as BlobId | undefined;
    return id && this.judge(id).stored ? id : null;
  }

  blockOf(tablet: number): GenerationBlock {
    let block = this.#blocks.get(tablet);
    if (!block) {
      const stored = this.#engine.get(this.#key(BLOCK, hex(tablet, 8)))?.value as GenerationBlock | undefined;
      block = stored ?? { tablet, generation: -1, issuer: '' };
      this.#blocks.set(tablet, block);
    }
    return block;
  }

  raiseBlock({ tablet, generation, issuer }: GenerationBlock): void {
    if (generation <= this.blockOf(tablet).generation) return;
    const block = { tablet, generation, issuer };
    this.#engine.set(this.#key(BLOCK, hex(tablet, 8)), block);
    this.#blocks.set(tablet, block);
  }

  listBlocks(after: string): Page<GenerationBlock> {
    return this.#values(BLOCK, after);
  }

  listBarriers(after: string): Page<Barrier> {
    const { items, next } = this.#values<ChannelState>(BARRIER, after);
    return { items: items.map(barrierOf), next };
  }

  barrierOf(channel: Channel): Barrier {
    return barrierOf(this.#barrier(channel));
  }

  /** Whether collects that every disk in sync must have taken are missing before this one. */
  missesCollects({ channel, previous, number }: CollectOrder): boolean {
    const { through, run } = this.#barrier(channel);
    // A new generation goes on from its own pile's last collect, which this pile may never have got.
    return previous > through && (run !== null || generationAt(previous) === generationAt(number));
  }

  /** Returns whether a gap in the collects holds one of the barriers back. */
  collect({ keep, doNotKeep, barriers, order, vouched = false }: CollectRequest): boolean {
    for (const id of keep) this.#keep(id);
    for (const id of doNotKeep) this.#doNotKeep(id);
    if (order) this.#setChannel(afterFlags(this.#barrier(order.channel), order, vouched));
    for (const barrier of barriers) this.#setChannel(afterBarrier(this.#barrier(barrier.channel), barrier, vouched));
    return barriers.some(({ channel }) => this.barrierOf(channel).waiting);
  }

  /** Leaves every channel to `tidy`, for garbage that a mended index has brought back behind the barriers. */
  sweepAll(): void {
    for (const [channel] of this.#page(BARRIER, '', END, Infinity).items)
      this.#engine.set(this.#key(SWEEP, channel), channel);
  }

  /** Removes some of what is left to remove, and returns whether there was any. */
  tidy(): boolean {
    const sweeps = this.#page(SWEEP, '', END, 1).items;
    for (const [channel, { value }] of sweeps) this.#sweep(channel as Channel, value as string);
    const tombstones = this.#rules.lateKeeps() ? [] : this.#page(TOMBSTONE, '', END).items;
    for (const [id] of tombstones) this.#engine.remove(this.#key(TOMBSTONE, id));
    return sweeps.length + tombstones.length > 0;
  }

  #keep(id: BlobId): void {
    const entry = this.#entry(id);
    const { soft, hard } = this.#barrier(blobChannel(id));
    if (flagsOf(entry) !== 0 || blobPosition(id) <= hard) return;
    if (blobPosition(id) <= soft && (!this.#rules.lateKeeps() || this.#engine.get(this.#key(TOMBSTONE, id)))) return;
    this.#flag(id, entry, KEEP);
  }

  #doNotKeep(id: BlobId): void {
    const entry = this.#entry(id);
    if (this.#isGarbage(id, DO_NOT_KEEP)) this.#discard(id, entry !== undefined, true);
    else if (flagsOf(entry) !== DO_NOT_KEEP) this.#flag(id, entry, DO_NOT_KEEP);
  }

  #read(payload: Location): Promise<Buffer | 'corrupt'> {
    return this.#engine.read(payload).catch((error: unknown) => {
      if (isFault(error, 'CORRUPT')) return 'corrupt' as const;
      throw error;
    });
  }

  #flag(id: BlobId, entry: Entry | undefined, flags: number): void {
    this.#engine.set(this.#key(BLOB, id), valueOf(entry) - flagsOf(entry) + flags, entry?.payload);
  }

  #payloadOf(entry: Entry | undefined): Location | null {
    return entry && valueOf(entry) >= ERA_UNIT * this.#rules.era ? entry.payload : null;
  }

  #discard(id: BlobId, hasEntry: boolean, flagged: boolean): void {
    if (hasEntry) this.#engine.remove(this.#key(BLOB, id));
    if (flagged && this.#rules.lateKeeps()) this.#engine.set(this.#key(TOMBSTONE, id), null);
  }

  #setChannel(state: ChannelState): void {
    const { channel, soft, hard } = state;
    const before = this.#barrier(channel);
    if (isDeepStrictEqual(state, before)) return;
    this.#engine.set(this.#key(BARRIER, channel), state);
    this.#barriers.set(channel, state);
    if (soft === before.soft && hard === before.hard) return;
    const from = channel + (hard > before.hard ? before.hard : before.soft) + END;
    const unfinished = this.#engine.get(this.#key(SWEEP, channel))?.value as string | undefined;
    this.#sweep(channel, unfinished !== undefined && unfinished < from ? unfinished : from);
  }

  /** Removes one page of garbage. The rest already reads as absent, and is left to `tidy`. */
  #sweep(channel: Channel, after: string): void {
    const { soft, hard } = this.#barrier(channel);
    const { items, next } = this.#page(BLOB, after, channel + higher(soft, hard) + END);
    for (const [id, entry] of items) {
      if (this.#isGarbage(id as BlobId, flagsOf(entry)))
        this.#discard(id as BlobId, true, flagsOf(entry) === DO_NOT_KEEP);
    }
    const key = this.#key(SWEEP, channel);
    if (next !== null) this.#engine.set(key, next);
    else if (this.#engine.get(key)) this.#engine.remove(key);
  }

  #isGarbage(id: BlobId, flags: number): boolean {
    const { soft, hard } = this.#barrier(blobChannel(id));
    const position = blobPosition(id);
    return position <= hard || (position <= soft && flags !== KEEP);
  }

  #barrier(channel: Channel): ChannelState {
    let barrier = this.#barriers.get(channel);
    if (!barrier) {
      const stored = this.#engine.get(this.#key(BARRIER, channel))?.value as ChannelState | undefined;
      barrier = stored ?? newChannel(channel);
      this.#barriers.set(channel, barrier);
    }
    return barrier;
  }

  #entry(id: BlobId): Entry | undefined {
    return this.#engine.get(this.#key(BLOB, id));
  }

  #key(kind: string, rest: string): string {
    return kind + this.#share + rest;
  }

  #page(kind: string, after: string, before: string, limit = MAX_IDS): Page<[string, Entry]> {
    const found = after < before ? this.#engine.scan(this.#key(kind, after), this.#key(kind, before), limit) : [];
    const items = found.map(([key, entry]): [string, Entry] => [key.slice(1 + this.#share.length), entry]);
    return { items, next: items.length === limit ? (items.at(-1)?.[0] ?? null) : null };
  }

  #values<T>(kind: string, after: string): Page<T> {
    const { items, next } = this.#page(kind, after, END);
    return { items: items.map(([, { value }]) => value as T), next };
  }
}
