import {
  blobChannelIndex,
  type BlobId,
  blobSize,
  type Channel,
  describeBlob,
  END,
  LOG_CHANNEL,
  ORIGIN,
} from '../disk/blob-id.js';
import {
  type Barrier,
  blobBatches,
  type BlobFacts,
  type GenerationBlock,
  type Page,
  partSize,
} from '../disk/requests.js';
import type { Group } from '../groups/group.js';
import type { Target } from '../groups/target.js';
import { Fault, isFault } from '../runtime/fault.js';
import { mapLimited, pipelined, sum } from '../runtime/tasks.js';
import { MiB } from '../runtime/units.js';
import type { Pass, Work } from './copy-job.js';

/** These two bound the memory of one group's copy. A batch is also what a client's write may have to wait behind. */
export const BATCH_BYTES = MiB;
export const BATCHES_IN_FLIGHT = 3;
/** Collects that are sent together share one disk sync, and their one connection keeps their order. */
export const COLLECTS_AT_ONCE = 64;
const actor = null;

export interface Ends {
  source: Group;
  /** The other in-sync copies of the group, for what the source cannot give. */
  others: Group[];
  target: Target;
}

type Listing<T> = (after: string) => Promise<Page<T>>;

export async function* pagesOf<T>(after: string, list: Listing<T>): AsyncGenerator<Page<T>> {
  for (let next: string | null = after; next !== null;) {
    const page: Page<T> = await list(next);
    yield page;
    next = page.next;
  }
}

export function eachPage<T>(list: Listing<T>, handle: (items: T[]) => Promise<unknown>): Pass {
  return async function* (after) {
    for await (const { items, next } of pagesOf(after, list)) {
      if (items.length > 0) await handle(items);
      yield next ?? END;
    }
  };
}

const idsOf = (items: BlobFacts[]): BlobId[] => items.map(({ id }) => id);

/**
 * The passes that rejoin, catch-up, repair and drain are made of. `ends` is asked for each step, as configs come and
 * go.
 */
export class Passes {
  constructor(
    private readonly ends: () => Ends,
    /** Looks for blobs in the stores that are not in sync, a rejoining pile's too. */
    private readonly rescue: (ids: BlobId[]) => Promise<Map<BlobId, Buffer>>,
  ) {}

  readonly blocks = eachPage(
    (after) => this.ends().source.listBlocks({ after }),
    (blocks: GenerationBlock[]) => this.ends().target.mergeBlocks({ blocks }),
  );

  readonly keeps = eachPage(
    (after) => this.#listSource(after),
    (items) => this.ends().target.collect({ keep: idsOf(items.filter(({ keep }) => keep)) }),
  );

  /** Like `keeps`, and then tells the target up to which collect of each channel it now has every Keep. */
  readonly vouchedKeeps: Pass = (after, work) => this.#vouchedKeeps(after, work);

  /** Copies barriers after the Keeps. The target holds back a newer barrier, whose own Keeps may still be in flight. */
  readonly barriers = eachPage(
    (after) => this.ends().source.listBarriers({ after }),
    (barriers) => this.ends().target.collect({ barriers }),
  );

  /** Keeps and barriers, for a target that has been taking collects beyond a gap. */
  readonly channels: Pass = (after) =>
    this.#closeGaps(after, (from) => this.ends().source.listBarriers({ after: from }));

  /** Like `channels`, but only for the channels in which the target reports a gap. */
  readonly gaps: Pass = (after) => this.#closeGaps(after, (from) => this.ends().target.listGaps(from));

  /** DoNotKeep cannot be undone, so it needs the source's word on each blob, now. Absence from a scan is not that. */
  readonly doNotKeeps = eachPage(
    (after) => this.ends().target.range(after, END),
    async (ids) => {
      const verdicts = await this.ends().source.judge({ actor, ids });
      await this.ends().target.collect({ doNotKeep: idsOf(verdicts.filter(({ doomed }) => doomed)) });
    },
  );

  readonly data: Pass = (after, work) => this.#data(after, work);

  /** What `data` has left to copy. */
  async *measure(after: string): AsyncGenerator<number> {
    for await (const { items } of pagesOf(after, (from) => this.#listSource(from)))
      yield this.#weigh(idsOf((await this.#lacking(items)).blobs));
  }

  /** Gives the target what it lacks of these live blobs and their Keeps. */
  async *copy(items: BlobFacts[], work: Work): AsyncGenerator<BlobId> {
    const { blobs, keep } = await this.#lacking(items);
    if (keep.length > 0) await this.ends().target.collect({ keep });
    for await (const ids of pipelined(blobBatches(idsOf(blobs), BATCH_BYTES), BATCHES_IN_FLIGHT, (batch) =>
      work.paced(this.#weigh(batch), () => this.#copyBatch(batch, work)).then(() => batch),
    ))
      yield* ids.slice(-1);
  }

  async *#data(after: string, work: Work): AsyncGenerator<string> {
    for await (const { items, next } of pagesOf(after, (from) => this.#listSource(from))) {
      yield* this.copy(items, work);
      yield next ?? END;
    }
  }

  async *#vouchedKeeps(after: string, work: Work): AsyncGenerator<string> {
    const barriers: Barrier[] = [];
    // A resumed scan lacks the barriers from before its start, so it vouches for nothing and leaves that to `gaps`.
    if (after === '')
      for await (const { items } of pagesOf('', (from) => this.ends().source.listBarriers({ after: from })))
        barriers.push(...items);
    yield* this.keeps(after, work);
    await mapLimited(barriers, COLLECTS_AT_ONCE, ({ channel, number = ORIGIN }) =>
      this.ends().target.collect({ order: { channel, previous: ORIGIN, number }, vouched: true }),
    );
  }

  async *#closeGaps(after: string, list: Listing<{ channel: Channel }>): AsyncGenerator<string> {
    for await (const { items } of pagesOf(after, list)) {
      for (const { channel } of items) {
        // The barrier is read before the Keeps, and from the same pile, so that none of those it needs is missed.
        const { source, others, target } = this.ends();
        const barrier = await source.barrierOf({ channel });
        // A source that has a gap itself may lack Keeps, and must not vouch alone.
        for (const group of barrier.waiting ? [source, ...others] : [source]) {
          for await (const page of pagesOf(channel, (from) =>
            group.range({ actor, after: from, before: channel + END }),
          )) {
            const keep = idsOf(page.items.filter((item) => item.keep));
            if (keep.length > 0) await target.collect({ keep });
          }
        }
        await target.collect({ barriers: [barrier], vouched: true });
        yield channel;
      }
    }
  }

  #listSource(after: string): Promise<Page<BlobFacts>> {
    return this.ends().source.range({ actor, after, before: END });
  }

  async #lacking(items: BlobFacts[]): Promise<{ blobs: BlobFacts[]; keep: BlobId[] }> {
    const held = items.length > 0 ? await this.ends().target.judge(idsOf(items)) : [];
    // The source has lost a blob of which it has only the Keep. Even if the target has it, the source must be mended.
    const blobs = items.filter(({ stored, keep }, index) => (stored ? !held[index]?.stored : keep));
    return { blobs, keep: idsOf(items.filter(({ keep }, index) => keep && !held[index]?.keep)) };
  }

  /** The bytes that copying counts as: the parts if the target is one disk, and otherwise the whole blobs. */
  #weigh(ids: BlobId[]): number {
    const { members, scheme } = this.ends().target;
    return sum(ids.map((id) => (members.length === 1 ? partSize(id, scheme.dataParts) : blobSize(id))));
  }

  async #copyBatch(wanted: BlobId[], work: Work): Promise<void> {
    const { source, target } = this.ends();
    const { ids, data, corrupt, unavailable = [] } = await source.get({ actor, ids: wanted });
    const given = new Set(ids);
    const left = wanted.filter((id) => !given.has(id));
    // An absent blob without a Keep was never acknowledged, or has just been collected.
    const unread = (left.length > 0 ? await source.judge({ actor, ids: left }) : []).filter(
      ({ id, keep, doomed }) => !doomed && (keep || corrupt.includes(id) || unavailable.includes(id)),
    );
    for (const [id, blob] of await this.#fromElsewhere(idsOf(unread), unavailable, work)) {
      ids.push(id);
      data.push(blob);
    }
    const discarded = await target.put({ ids, data });
    if (discarded.length > 0) {
      // A collect has reached the target and not yet the source. The blob's fate is known only once it does.
      const undecided = (await source.judge({ actor, ids: discarded })).find(({ doomed }) => !doomed);
      if (undecided) throw new Fault('RACE', `blob ${describeBlob(undecided.id)} waits for its tablet's next collect`);
    }
    work.count({ copiedBytes: this.#weigh(ids) });
  }

  /**
   * Looks elsewhere for blobs that the source cannot give, and reports those that are lost. A loss does not stop the
   * job, since the data that is still to be copied is at risk too.
   */
  async #fromElsewhere(wanted: BlobId[], unavailable: BlobId[], work: Work): Promise<Map<BlobId, Buffer>> {
    const { source, others, target } = this.ends();
    const found = new Map<BlobId, Buffer>();
    for (const id of wanted) {
      const blob = await this.#fromOthers(others, id, unavailable.includes(id));
      if (blob) found.set(id, blob);
    }
    const missing = wanted.filter((id) => !found.has(id));
    if (missing.length === 0) return found;
    const rescued = await this.rescue(missing);
    for (const group of rescued.size > 0 ? [source, ...others] : [])
      await group.put({ actor, ids: [...rescued.keys()], data: [...rescued.values()], essential: true, mend: true });
    // A rescue cannot ask a disk of the first release.
    const held = await target.judge(missing.filter((id) => !rescued.has(id)));
    const lost = idsOf(held.filter(({ stored }) => !stored));
    if (lost.length > 0) {
      // Without its Keep, a lost last entry would look on the target like one that was never written.
      await target.collect({ keep: lost.filter((id) => blobChannelIndex(id) === LOG_CHANNEL) });
      const named = await work.owners.explain(lost);
      work.count({ faults: named.length, named });
    }
    return new Map([...found, ...rescued]);
  }

  /** Null only if every disk that might have the blob has answered. */
  async #fromOthers(others: Group[], id: BlobId, unheard: boolean): Promise<Buffer | null> {
    for (const group of others) {
      const copy = await group.get({ actor, ids: [id] }).catch((error: unknown) => {
        if (isFault(error, 'UNREACHABLE')) return { data: [], unavailable: [id] };
        throw error;
      });
      if (copy.data[0]) return copy.data[0];
      unheard ||= Boolean(copy.unavailable?.length);
    }
    if (unheard) throw new Fault('UNREACHABLE', `blob ${describeBlob(id)} is only on disks that do not answer`);
    return null;
  }
}
