import type { Cursor, Pass, Stream, Work } from '../copy/copy-job.js';
import { BATCH_BYTES, BATCHES_IN_FLIGHT, pagesOf } from '../copy/passes.js';
import {
  blobChannel,
  blobChannelIndex,
  type BlobId,
  blobPosition,
  blobSize,
  describeBlob,
  END,
  generationAt,
  LOG_CHANNEL,
  positionOf,
  stepAt,
} from '../disk/blob-id.js';
import { blobBatches, type CursorName, type Page } from '../disk/requests.js';
import { readParts } from '../groups/group-reader.js';
import type { Member } from '../groups/members.js';
import { mergePages } from '../groups/merge.js';
import { joinParts, splitBlob } from '../groups/parts.js';
import { Target } from '../groups/target.js';
import { required } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { pipelined, sum } from '../runtime/tasks.js';
import { type Bridge, followView, type Side, type View } from './view.js';

const actor = null;

interface Listed {
  id: BlobId;
  /** The blob was acknowledged, so every disk should have it. Any other blob may be in flight, or a leftover. */
  certain: boolean;
}

/** What one disk holds of a blob: undefined for nothing, and null for bytes that fail their checksum. */
interface Copy {
  side: Side;
  member: Member;
  part: Buffer | null | undefined;
}

/** The content that most copies agree with. Null if there is none, or a tie. */
function trueContent(
  id: BlobId,
  copies: Copy[],
): { blob: Buffer | null; agrees: (copy: Copy) => boolean; tie?: boolean } {
  const candidates: Buffer[] = [];
  const consider = (side: Side, own: Copy[]): void => {
    const parts = Array<Buffer | undefined>(side.scheme.width).fill(undefined);
    for (const { member, part } of own) parts[member.slot] = part ?? undefined;
    const blob = joinParts(side.scheme, parts, blobSize(id));
    if (blob && !candidates.some((known) => known.equals(blob))) candidates.push(blob);
  };
  const test = (blob: Buffer): ((copy: Copy) => boolean) => {
    const split = new Map(
      [...new Set(copies.map(({ side }) => side))].map((side) => [side, splitBlob(side.scheme, blob)]),
    );
    return ({ side, member, part }) => Boolean(part && split.get(side)?.[member.slot]?.equals(part));
  };
  const sound = copies.filter(({ part }) => part);
  for (const side of new Set(sound.map((copy) => copy.side)))
    consider(
      side,
      sound.filter((copy) => copy.side === side),
    );
  const [first] = candidates;
  const agreesWithFirst = first && test(first);
  if (agreesWithFirst && sound.every(agreesWithFirst)) return { blob: first, agrees: agreesWithFirst };

  // Some copy is wrong although its checksum holds. Each in turn is suspected.
  for (const suspect of sound)
    consider(
      suspect.side,
      sound.filter((copy) => copy.side === suspect.side && copy !== suspect),
    );
  const [best, second] = candidates
    .map((blob) => ({ blob, agrees: test(blob) }))
    .map((candidate) => ({
      ...candidate,
      votes: sum(sound.filter(candidate.agrees).map(({ side }) => 1 / side.scheme.dataParts)),
    }))
    .sort((left, right) => right.votes - left.votes);
  return best && best.votes > (second?.votes ?? 0)
    ? best
    : { blob: null, agrees: () => false, tie: best !== undefined };
}

/**
 * Reads every copy and part of a group's blobs in all piles in sync, and compares them. It holds up no write, so a copy
 * counts as missing only if its blob is known to be acknowledged, is not garbage, and its disk is not lagging.
 *
 * The leading controller's `Comparisons` runs one for each group in a `CopyJob`, for a verify or the scrub. The content
 * that most copies agree with is taken as true, and with `repair` the other copies are rewritten. A blob with no sound
 * copy is looked for in the other stores, and failing that its tablet names what is lost.
 */
export class GroupVerify implements Stream {
  readonly passes: Pass[] = [(after, work) => this.#verify(after, work)];
  readonly #view: () => View;

  constructor(
    private readonly bridge: Bridge,
    private readonly groupId: number,
    private readonly name: CursorName,
    private readonly repair: boolean,
  ) {
    this.#view = followView(bridge, groupId, 'bulk');
  }

  async loadCursor(): Promise<Cursor | null> {
    return (await this.#own().group.loadCursor(this.name)) as Cursor | null;
  }

  saveCursor(cursor: Cursor): Promise<void> {
    return this.#own().group.saveCursor({ ...this.name, cursor });
  }

  async *measure({ pass, after }: Cursor): AsyncGenerator<number> {
    if (pass > 0) return;
    for await (const { items } of pagesOf(after, (from) =>
      this.#own().group.range({ actor, after: from, before: END }),
    )) {
      yield sum(items.map(({ id }) => blobSize(id)));
    }
  }

  #own(): Side {
    return required(this.#view().inSync[0], 'pile in sync');
  }

  async *#verify(after: string, work: Work): AsyncGenerator<string> {
    for await (const { items, next } of pagesOf(after, (from) => this.#list(from))) {
      const certain = new Set(items.filter((item) => item.certain).map(({ id }) => id));
      yield* pipelined(
        blobBatches(
          items.map(({ id }) => id),
          BATCH_BYTES,
        ),
        BATCHES_IN_FLIGHT,
        async (ids) => {
          await work.paced(sum(ids.map(blobSize)), () => this.#compare(ids, certain, work));
          return ids.at(-1) ?? after;
        },
      );
      yield next ?? END;
    }
  }

  /**
   * Lists the blobs of all piles. A blob is known to be acknowledged if it has a Keep, or if it is a log entry that the
   * next entry of its generation follows.
   */
  async #list(after: string): Promise<Page<Listed>> {
    const pages = await Promise.all(this.#view().inSync.map(({ group }) => group.range({ actor, after, before: END })));
    const { items, next } = mergePages(
      pages,
      ({ id }) => id,
      (copies) => ({ id: copies[0].id, certain: copies.some(({ keep }) => keep) }),
    );
    for (const [index, item] of items.entries()) {
      if (blobChannelIndex(item.id) !== LOG_CHANNEL) continue;
      const position = blobPosition(item.id);
      item.certain ||=
        items[index + 1]?.id.startsWith(
          blobChannel(item.id) + positionOf(generationAt(position), stepAt(position) + 1),
        ) ?? false;
    }
    return { items, next };
  }

  async #compare(ids: BlobId[], certain: Set<BlobId>, work: Work): Promise<void> {
    const { inSync } = this.#view();
    const disks = inSync.flatMap((side) =>
      side.disks.filter(({ isSuccessor }) => !isSuccessor).map((member) => ({ side, member })),
    );
    const present = disks.filter(
      ({ member }) => member.state === 'complete' && !this.bridge.availability.skips(member.node),
    );
    const held = await Promise.all(present.map(({ member }) => readParts(member.disk, { actor, ids })));
    const tally = {
      copiedBytes: sum(ids.map(blobSize)),
      faults: 0,
      mended: 0,
      named: [] as string[],
      unchecked: (disks.length - present.length) * ids.length,
    };

    const lost = new Set<BlobId>();
    const disputed = new Set<BlobId>();

    for (const id of ids) {
      const copies = present.map((disk, index) => ({ ...disk, part: held[index]?.get(id) }));
      const { blob, agrees, tie } = trueContent(id, copies);
      // Too few parts of a blob that may be in flight say nothing against them.
      const unsettled = !blob && !certain.has(id) && copies.some(({ part }) => part === undefined);
      const leftOut =
        present.length < disks.length ||
        present.some(({ member }) => this.bridge.availability.cost(member.node, false) > 1);
      if (
        !blob &&
        leftOut &&
        inSync.every((side) => copies.filter((copy) => copy.side === side && copy.part).length < side.scheme.dataParts)
      ) {
        tally.unchecked += copies.length;
        continue;
      }
      let rescued: Buffer | undefined;
      for (const copy of copies.filter((one) => !agrees(one))) {
        if (copy.part === undefined ? !certain.has(id) : copy.part !== null && unsettled) continue;
        const verdict = await this.#confirm(inSync, copy, id);
        if (verdict === 'lagging') tally.unchecked += 1;
        if (verdict === 'disputed') disputed.add(id);
        if (verdict !== 'wrong') continue;
        if (!blob && !tie) {
          rescued ??= (await this.bridge.rescue(this.groupId, [id])).get(id);
          if (!rescued) {
            lost.add(id);
            break;
          }
          if (copy.part) continue;
        }
        const sound = blob ?? rescued;
        tally.faults += 1;
        const what =
          copy.part === undefined
            ? 'is missing'
            : copy.part === null
              ? 'fails its checksum'
              : blob
                ? 'differs'
                : 'has no majority';
        tally.named.push(`on node ${copy.member.node}, blob ${describeBlob(id)} ${what}`);
        if (this.repair && sound && (await this.#mend(inSync, copy, id, sound))) tally.mended += 1;
      }
    }
    const named = lost.size > 0 ? await work.owners.explain([...lost]) : [];
    if (disputed.size > 0) work.count(await work.owners.arbitrate([...disputed], this.repair));
    work.count({ faults: named.length, named });
    work.count(tally);
  }

  /**
   * Checks whether a copy that seems wrong really is. A disk that missed a write is marked before the write is
   * acknowledged, and stays marked until it has the write. So the marks are read first, and then the disk again.
   */
  async #confirm(
    sides: Side[],
    { side, member, part }: Copy,
    id: BlobId,
  ): Promise<'wrong' | 'lagging' | 'disputed' | 'fine'> {
    if (part === undefined) {
      const others = side.disks.filter(({ node }) => !this.bridge.availability.skips(node));
      if ((await Promise.all(others.map(({ disk }) => disk.readNotes({ node: member.node })))).some(Boolean))
        return 'lagging';
      if ((await member.disk.judge({ actor, ids: [id] }))[0]?.stored) return 'fine';
    }
    const verdicts = await Promise.all(sides.map(({ group }) => group.judge({ actor, ids: [id] })));
    if (!verdicts.flat().some(({ doomed }) => doomed)) return 'wrong';
    return verdicts.flat().some(({ keep }) => keep) ? 'disputed' : 'fine';
  }

  async #mend(sides: Side[], copy: Copy, id: BlobId, blob: Buffer): Promise<boolean> {
    try {
      const target = new Target(copy.side.scheme, [copy.member]);
      const discarded = await target.put({ ids: [id], data: [blob], mend: true, essential: true });
      // A blob that has become garbage since it was found wrong leaves nothing to mend.
      return discarded.length === 0 || (await this.#confirm(sides, copy, id)) === 'fine';
    } catch (error) {
      if (isFault(error, 'NO_SPACE')) return false;
      throw error;
    }
  }
}
