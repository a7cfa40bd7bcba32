import { type BlobId, blobSize, type Channel } from '../disk/blob-id.js';
import type {
  Actor,
  Barrier,
  BlobFacts,
  GenerationBlock,
  CursorName,
  DiskOperations,
  Discovery,
  GetRequest,
  GetResult,
  Page,
  RangeRequest,
  Verdict,
} from '../disk/requests.js';
import type { Scheme } from '../piles/redundancy.js';
import { within } from '../runtime/clock.js';
import { ignore } from '../runtime/tasks.js';
import type { Member } from './members.js';
import { highestBarrier, mergeBlocks, mergePages } from './merge.js';
import { joinParts, splitBlob } from './parts.js';
import { type Answers, poll, type PollContext } from './poll.js';

/** The reading half of a group of several disks. */
export class GroupReader {
  /** A blank disk or a successor may lack the Keeps of what it holds, so it is never read. */
  readonly #readable: Member[];
  readonly #readQuorum: number;

  constructor(
    protected readonly context: PollContext,
    protected readonly scheme: Scheme,
    protected readonly members: Member[],
    private readonly salvage: boolean,
  ) {
    this.#readable = members.filter(({ state }) => state !== 'blank');
    this.#readQuorum = salvage
      ? Math.min(scheme.readQuorum, members.filter(({ state }) => state === 'complete').length || 1)
      : scheme.readQuorum;
  }

  async ping(request: { actor: Actor }): Promise<void> {
    const pingQuorum = this.quorumOf('pingQuorum');
    const members = [...this.#cheapestFirst(), ...this.members.filter(({ isSuccessor }) => isSuccessor)];
    const quorum = (answers: Answers<void>): boolean => this.slotsIn(answers) >= pingQuorum;
    await poll(this.context, {
      members,
      atOnce: pingQuorum,
      ask: ({ disk }) => disk.ping(request),
      enough: quorum,
      quorum,
    });
  }

  async get({ actor, ids }: GetRequest): Promise<GetResult> {
    const { dataParts } = this.scheme;
    const pingQuorum = this.quorumOf('pingQuorum');
    // Reading enough parts asks enough disks to serve as the ping.
    const pings = dataParts >= pingQuorum && this.members.length === this.scheme.width;
    const partsOf = (answers: Answers<Map<BlobId, Buffer | null>>, id: BlobId): (Buffer | undefined)[] => {
      const parts = Array<Buffer | undefined>(this.scheme.width).fill(undefined);
      for (const [{ slot }, held] of answers) parts[slot] = held.get(id) ?? undefined;
      return parts;
    };
    const [answers] = await Promise.all([
      poll(this.context, {
        members: this.#cheapestFirst(),
        atOnce: dataParts,
        ask: ({ disk }) => readParts(disk, { actor, ids }),
        enough: (heard) => ids.every((id) => partsOf(heard, id).filter(Boolean).length >= dataParts),
        quorum: (heard) => heard.size >= (pings ? pingQuorum : 1),
      }),
      actor && !pings && this.ping({ actor }),
    ]);

    const result: Required<GetResult> = { ids: [], data: [], corrupt: [], unavailable: [] };
    for (const id of ids) {
      const blob = joinParts(this.scheme, partsOf(answers, id), blobSize(id));
      if (blob) {
        result.ids.push(id);
        result.data.push(blob);
        await this.#mend(answers, actor, id, blob);
      } else if (!this.#isDenied([...answers].filter(([, held]) => !held.has(id)).map(([member]) => member))) {
        result[answers.size < this.#readable.length ? 'unavailable' : 'corrupt'].push(id);
      }
    }
    return result;
  }

  async judge(request: GetRequest): Promise<Verdict[]> {
    const answers = [...(await this.#survey((disk) => disk.judge(request)))];
    return request.ids.map((id, index) => {
      const any = (field: 'keep' | 'doomed'): boolean => answers.some(([, verdicts]) => verdicts[index]?.[field]);
      const lacking = answers.filter(([, verdicts]) => !verdicts[index]?.stored).map(([member]) => member);
      const parts = answers.length - lacking.length;
      // What can be neither read nor denied counts as stored. The read that follows finds out, in this pile or another.
      const stored = parts >= this.scheme.dataParts || !this.#isDenied(lacking);
      const doomed = any('doomed');
      return {
        id,
        stored: stored && !doomed,
        keep: any('keep') && !doomed,
        doomed,
        partial: parts < this.scheme.width,
      };
    });
  }

  async range(request: RangeRequest): Promise<Page<BlobFacts>> {
    const pages = [...(await this.#survey((disk) => disk.range(request))).values()];
    const { items, next } = mergePages(
      pages,
      ({ id }) => id,
      ([facts, ...others]) => ({
        facts: { ...facts, partial: pages.length < this.scheme.width },
        agreed:
          others.length + 1 === pages.length &&
          others.every(({ stored, keep }) => stored === facts.stored && keep === facts.keep),
      }),
    );
    // A listing leaves out garbage, so it does not tell whether a disk missed a put or the others a collect.
    const disputed = items.filter(({ agreed }) => !agreed).map(({ facts }) => facts.id);
    const verdicts = new Map(
      (disputed.length > 0 ? await this.judge({ actor: request.actor, ids: disputed }) : []).map((verdict) => [
        verdict.id,
        verdict,
      ]),
    );
    return {
      items: items.map(({ facts }) => verdicts.get(facts.id) ?? facts).filter(({ stored, keep }) => stored || keep),
      next,
    };
  }

  async discover(request: { actor: Actor; tablet: number }): Promise<Discovery> {
    const found = [...(await this.#survey((disk) => disk.discover(request))).values()];
    return {
      lastLogBlob:
        found
          .flatMap(({ lastLogBlob }) => lastLogBlob ?? [])
          .sort()
          .at(-1) ?? null,
      blockedGeneration: Math.max(...found.map(({ blockedGeneration }) => blockedGeneration)),
    };
  }

  async listBlocks(request: { after: string }): Promise<Page<GenerationBlock>> {
    return mergeBlocks([...(await this.#survey((disk) => disk.listBlocks(request))).values()]);
  }

  async listBarriers(request: { after: string }): Promise<Page<Barrier>> {
    const pages = [...(await this.#survey((disk) => disk.listBarriers(request))).values()];
    return mergePages(pages, ({ channel }) => channel, highestBarrier);
  }

  async barrierOf(request: { channel: Channel }): Promise<Barrier> {
    return highestBarrier([...(await this.#survey((disk) => disk.barrierOf(request))).values()]);
  }

  /** Any disk's cursor will do, since an older one only repeats some work. */
  async loadCursor(request: CursorName): Promise<unknown> {
    return (
      [...(await this.#survey((disk) => disk.loadCursor(request))).values()].find((cursor) => cursor !== null) ?? null
    );
  }

  protected quorumOf(kind: 'writeQuorum' | 'blockQuorum' | 'pingQuorum' | 'readQuorum'): number {
    return Math.max(this.scheme[kind], this.scheme.needsAll ? this.#readable.length : 0);
  }

  /** The slots that count in a quorum. One that is moving counts only with both its disks. */
  protected slotsIn(answers: Answers<unknown>): number {
    const answered = (slot: number): boolean =>
      this.members.every((member) => member.slot !== slot || answers.has(member));
    return this.#readable.filter(({ slot }) => answered(slot)).length;
  }

  #survey<T>(ask: (disk: DiskOperations) => Promise<T>): Promise<Answers<T>> {
    return poll(this.context, {
      members: this.#readable,
      ask: ({ disk }) => ask(disk),
      quorum: (answers) =>
        answers.size >= this.quorumOf('readQuorum') &&
        [...answers.keys()].filter(({ state }) => state === 'complete').length >= this.#readQuorum,
    });
  }

  #isDenied(lacking: Member[]): boolean {
    const complete = lacking.filter(({ state }) => state === 'complete').length;
    // In a group that was forced without a quorum, an incomplete disk still knows of what was written since.
    return (this.salvage && complete > 0 ? lacking.length : complete) >= this.scheme.denials;
  }

  #cheapestFirst(): Member[] {
    const cost = ({ node, state }: Member): number =>
      Math.max(this.context.availability.cost(node, this.scheme.dataParts === 1), state === 'complete' ? 0 : 2);
    return this.#readable.toSorted((left, right) => cost(left) - cost(right));
  }

  /** Rewrites the parts that failed their checksum. If that fails, the next read or the scrub tries again. */
  async #mend(answers: Answers<Map<BlobId, Buffer | null>>, actor: Actor, id: BlobId, blob: Buffer): Promise<void> {
    for (const [{ node, slot, disk }, held] of answers) {
      if (held.get(id) !== null) continue;
      const { availability } = this.context;
      availability.corrupted(node, id);
      const mending = disk.put({
        actor,
        ids: [id],
        data: splitBlob(this.scheme, blob).slice(slot, slot + 1),
        essential: true,
        mend: true,
      });
      await within(availability.clock, availability.lagTimeoutMs, mending, `node ${node}`).catch(ignore);
    }
  }
}

/** What one disk holds of each blob. Null stands for a part that fails its checksum. */
export async function readParts(disk: DiskOperations, request: GetRequest): Promise<Map<BlobId, Buffer | null>> {
  const { ids, data, corrupt } = await disk.get(request);
  return new Map([
    ...ids.map((id, index) => [id, data[index] ?? null] as const),
    ...corrupt.map((id) => [id, null] as const),
  ]);
}
