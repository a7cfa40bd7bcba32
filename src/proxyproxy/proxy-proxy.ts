import { type BlobId, type Channel, describeBlob } from '../disk/blob-id.js';
import {
  type Actor,
  type Barrier,
  blobBatches,
  type BlobFacts,
  type BlobOperations,
  type GenerationBlock,
  type CollectRequest,
  type Discovery,
  type GetRequest,
  type GetResult,
  type Page,
  type PutRequest,
  type PutResult,
  type RangeRequest,
  type Verdict,
} from '../disk/requests.js';
import { mergeBlocks } from '../groups/merge.js';
import { required } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import { Round } from './round.js';
import { type Bridge, followView, type Side, takesData, type View } from './view.js';

export interface Recovery {
  /** Asks every in-sync pile, and makes a half-written blob whole everywhere before returning it. */
  restore?: boolean;
  /** Does not take the own pile's word that a blob is absent. */
  anywhere?: boolean;
  /** Pings no other pile, for a caller that confirms its generation in another way. */
  unconfirmed?: boolean;
}

export interface PutOptions extends Pick<PutRequest, 'essential'> {
  /** The put can be given up, so it does not wait for room even if it is essential. */
  mayFail?: boolean;
}

const byId = (left: BlobFacts, right: BlobFacts): number => (left.id < right.id ? -1 : 1);

/** Each blob once, as stored or kept if any pile says so. */
function united(listings: BlobFacts[][]): Map<BlobId, BlobFacts> {
  const all = new Map<BlobId, BlobFacts>();
  for (const { id, stored, keep } of listings.flat())
    all.set(id, { id, stored: stored || Boolean(all.get(id)?.stored), keep: keep || Boolean(all.get(id)?.keep) });
  return all;
}

/**
 * Presents a group pair to a tablet as one group. A write succeeds only once every pile in sync has it, and a rejoining
 * pile too as far as its stage takes such writes. A plain read uses the node's own pile and pings the other piles in
 * sync, so a tablet that was replaced or cut off cannot answer from stale data.
 *
 * A tablet has one for each of its groups. Each call runs as a `Round` under one config, and starts over when the
 * config changes. A pile that fails is asked again until it answers, a new config leaves it out, or the runtime stops.
 * That wait is the pause in service before a failover.
 */
export class ProxyProxy implements BlobOperations {
  readonly #view: () => View;

  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    readonly groupId: number,
  ) {
    this.#view = followView(bridge, groupId, 'main');
  }

  put(request: PutRequest & PutOptions): Promise<PutResult> {
    return this.#run((round) => this.#put(round, request));
  }

  get({ restore, anywhere, unconfirmed, ...request }: GetRequest & Recovery): Promise<GetResult> {
    return this.#run(async (round) => {
      if (unconfirmed) return this.#read(round, request);
      if (!restore) return this.#confirmed(round, request.actor, () => this.#read(round, request, anywhere));
      const verdicts = await round.askAll(round.view.inSync, (group) => group.judge(request));
      await this.#restore(round, request.actor, verdicts);
      return this.#read(round, request);
    });
  }

  range({ restore, anywhere, ...request }: RangeRequest & Recovery): Promise<Page<BlobFacts>> {
    return this.#run(async (round) => {
      if (!restore && !anywhere)
        return this.#confirmed(round, request.actor, (own) => round.ask(own, (group) => group.range(request)));
      const pages = await round.askAll(round.view.inSync, (group) => group.range(request));
      const [next = null] = pages.flatMap((page) => page.next ?? []).sort();
      const listings = pages.map(({ items }) => items.filter(({ id }) => next === null || id <= next));
      const found = restore ? await this.#restore(round, request.actor, listings) : united(listings);
      return { items: [...found.values()].sort(byId), next };
    });
  }

  discover({ restore, ...request }: { actor: Actor; tablet: number } & Recovery): Promise<Discovery> {
    return this.#run(async (round) => {
      const found = await round.askAll(round.view.inSync, (group) => group.discover(request));
      const last =
        found
          .flatMap(({ lastLogBlob }) => lastLogBlob ?? [])
          .sort()
          .at(-1) ?? null;
      if (restore && last) {
        const listings = found.map(({ lastLogBlob }) => [
          { id: last, stored: lastLogBlob === last, keep: false, partial: true },
        ]);
        await this.#restore(round, request.actor, listings);
      }
      return {
        lastLogBlob: last,
        blockedGeneration: Math.max(...found.map(({ blockedGeneration }) => blockedGeneration)),
      };
    });
  }

  async block(request: GenerationBlock): Promise<void> {
    await this.#run((round) =>
      round.askAll([...round.view.inSync, ...round.view.syncing], (group) => group.block(request)),
    );
  }

  async collect(request: CollectRequest): Promise<void> {
    const keepOnly = { ...request, doNotKeep: [], barriers: [] };
    await this.#run((round) =>
      round.askAll([...round.view.inSync, ...round.view.syncing], (group, { submode }) =>
        group.collect(submode === 'WRITE_KEEP' ? keepOnly : request),
      ),
    );
  }

  /** A channel's barriers, as the node's own pile has them. */
  barrierOf(channel: Channel): Promise<Barrier> {
    return this.#run((round) =>
      round.ask(required(round.view.inSync[0], 'pile in sync'), (group) => group.barrierOf({ channel })),
    );
  }

  /** What each pile in sync says of these blobs. */
  judgeEach(request: GetRequest): Promise<[pile: string, verdicts: Verdict[]][]> {
    return this.#run((round) =>
      round.askAll(round.view.inSync, async (group, { pile }): Promise<[string, Verdict[]]> => [
        pile,
        await group.judge(request),
      ]),
    );
  }

  /** The highest generation block in any pile in sync, for each tablet whose id follows `after`. */
  listBlocks(after: string): Promise<Page<GenerationBlock>> {
    return this.#run(async (round) =>
      mergeBlocks(await round.askAll(round.view.inSync, (group) => group.listBlocks({ after }))),
    );
  }

  async ping(request: { actor: Actor }): Promise<void> {
    await this.#run((round) => round.askAll(round.view.inSync, (group) => group.ping(request)));
  }

  async #run<T>(operation: (round: Round) => Promise<T>): Promise<T> {
    for (;;) {
      const round = new Round(this.runtime, this.bridge, this.#view());
      try {
        return await operation(round);
      } catch (error) {
        if (!isFault(error, 'RACE')) throw error;
      } finally {
        round.end();
      }
    }
  }

  async #put(round: Round, { mayFail, ...request }: PutRequest & PutOptions): Promise<PutResult> {
    const { inSync, syncing } = round.view;
    const sides = [...inSync, ...syncing.filter(takesData)];
    // An essential put may be half done, and cannot be taken back, so it waits for room.
    const results = await round.askAll(
      sides,
      (group) => group.put(request),
      request.essential && !mayFail ? 'NO_SPACE' : undefined,
    );
    const counted = results.slice(0, inSync.length);
    return { roomy: counted.every(({ roomy }) => roomy), discarded: counted.flatMap(({ discarded }) => discarded) };
  }

  /** Reads in the own pile, which checks the fence and the generation block, and pings every other in-sync pile. */
  async #confirmed<T>(round: Round, actor: Actor, read: (own: Side) => Promise<T>): Promise<T> {
    const [own, ...others] = round.view.inSync;
    if (!own) throw new Error('Broken invariant: no pile is in sync');
    const [result] = await Promise.all([read(own), round.askAll(others, (group) => group.ping({ actor }))]);
    return result;
  }

  /** Takes each blob from the first pile with a sound copy, and mends the copies before it that were corrupt. */
  async #read(round: Round, { actor, ids }: GetRequest, anywhere = false): Promise<GetResult> {
    const found = new Map<BlobId, Buffer | undefined>();
    const damaged: [Side, BlobId[]][] = [];
    const unheard: [Side, BlobId[]][] = [];
    let wanted = ids;
    for (const side of round.view.inSync) {
      const result = await round.ask(side, (group) => group.get({ actor, ids: wanted }));
      const { corrupt, unavailable = [] } = result;
      if (wanted === ids && corrupt.length + unavailable.length === 0 && !anywhere) return result;
      unheard.push([side, unavailable]);
      result.ids.forEach((id, index) => found.set(id, result.data[index]));
      if (corrupt.length > 0) damaged.push([side, corrupt]);
      wanted = wanted.filter((id) => !found.has(id));
      if (wanted.length === 0) break;
    }
    for (const [side, unavailable] of unheard) {
      const open = unavailable.filter((id) => wanted.includes(id));
      if (open.length === 0) continue;
      await round.ask(side, async (group) => {
        if ((await group.get({ actor, ids: open })).unavailable?.length)
          throw new Fault('UNREACHABLE', 'a blob is only on disks that do not answer');
      });
      throw new Fault('RACE', 'the disks that hold a blob are back');
    }
    const pick = (from: BlobId[]): Pick<GetResult, 'ids' | 'data'> => ({
      ids: from.filter((id) => found.has(id)),
      data: from.flatMap((id) => found.get(id) ?? []),
    });
    for (const [{ pile, group }, corrupt] of damaged) {
      this.runtime.log.error({ pile, blobs: corrupt.map(describeBlob) }, 'blobs fail their checksum');
      // If this fails, the next read tries again.
      await group.put({ actor, ...pick(corrupt), essential: true, mend: true }).catch(ignore);
    }
    return { ...pick(ids), corrupt: wanted.filter((id) => damaged.some(([, corrupt]) => corrupt.includes(id))) };
  }

  /** Merges what each in-sync pile has listed. A blob that stays stored is now in all of them, or is corrupt in all. */
  async #restore(round: Round, actor: Actor, listings: BlobFacts[][]): Promise<Map<BlobId, BlobFacts>> {
    const merged = united(listings);
    const copies = new Map<BlobId, number>();
    for (const { id, partial } of listings.flat().filter(({ stored }) => stored))
      copies.set(id, (copies.get(id) ?? 0) + (partial ? 0 : 1));
    // A rejoining pile is never read, and its scan may have gone by before a put was cut short, so it gets every blob.
    const fullCount = round.view.syncing.some(takesData) ? Infinity : listings.length;
    const partial = [...copies].filter(([, count]) => count < fullCount).map(([id]) => id);
    for (const ids of blobBatches(partial)) {
      const read = await this.#read(round, { actor, ids }, true);
      const { discarded } = await this.#put(round, { actor, ids: read.ids, data: read.data, essential: true });
      for (const id of ids) {
        const isThere = read.corrupt.includes(id) || (read.ids.includes(id) && !discarded.includes(id));
        if (isThere) continue;
        if (merged.get(id)?.keep) merged.set(id, { id, stored: false, keep: true });
        else merged.delete(id);
      }
    }
    return merged;
  }
}
