import type { GenerationBlock, CollectRequest, CursorName, Note, PutRequest, PutResult } from '../disk/requests.js';
import { required } from '../runtime/errors.js';
import { GroupReader } from './group-reader.js';
import type { Member } from './members.js';
import { splitBlob } from './parts.js';
import { type Answers, poll, type Question } from './poll.js';

interface Write<T> extends Pick<Question<T>, 'fatal'> {
  slots: number;
  note: Note;
  send: (member: Member, missed: string[]) => Promise<T>;
  /** Whether a disk that answered is behind all the same. */
  behind?: (answer: T, member: Member) => boolean;
}

/**
 * One pile's group of several disks: mirrored, erasure-coded, or on its way from one node to another. A write succeeds
 * once a quorum of disks has it, and every read quorum meets that quorum. Each disk that the write missed is first
 * marked as lagging on the disks that took it, so that a catch-up finds what to copy.
 *
 * `openGroup` makes one for each config, with that config's fence. A call is one attempt: it goes around disks that are
 * slow or away, and fails without a quorum. Retrying is left to the proxy-proxy or the copy job. The reads are in
 * `GroupReader`.
 */
export class RedundantGroup extends GroupReader {
  async put(request: PutRequest): Promise<PutResult> {
    const parts = request.data.map((blob) => splitBlob(this.scheme, blob));
    const answers = await this.#write({
      slots: this.quorumOf('writeQuorum'),
      note: { ids: request.ids },
      send: ({ disk, slot }, missed) =>
        disk.put({ ...request, data: parts.map((ofBlob) => required(ofBlob[slot], 'part')), missed }),
      // Going on without a full disk would quietly give up the redundancy. A repair's target is replaced instead.
      fatal: ({ code }, { state }) => code === 'NO_SPACE' && state === 'complete' && !request.essential,
    });
    const results = [...answers].filter(([{ state }]) => state === 'complete').map(([, result]) => result);
    return {
      roomy: results.every(({ roomy }) => roomy),
      discarded: [...new Set(results.flatMap(({ discarded }) => discarded))],
    };
  }

  async block(request: GenerationBlock): Promise<void> {
    await this.#write({
      slots: this.quorumOf('blockQuorum'),
      note: {},
      send: ({ disk }, missed) => disk.block({ ...request, missed }),
    });
  }

  async mergeBlocks(request: { blocks: GenerationBlock[] }): Promise<void> {
    await this.#write({
      slots: this.quorumOf('blockQuorum'),
      note: {},
      send: ({ disk }, missed) => disk.mergeBlocks({ ...request, missed }),
    });
  }

  /** The flags go first. So whoever sees a barrier on any disk finds its Keeps in any read quorum. */
  async collect({ actor, keep, doNotKeep, barriers, order }: CollectRequest): Promise<void> {
    const steps: CollectRequest[] = [
      ...(order || keep.length + doNotKeep.length > 0
        ? [{ actor, keep, doNotKeep, barriers: [], ...(order && { order }) }]
        : []),
      ...(barriers.length > 0 ? [{ actor, keep: [], doNotKeep: [], barriers }] : []),
    ];
    for (const step of steps) {
      await this.#write({
        slots: this.quorumOf('writeQuorum'),
        note: { collect: { ...step, actor: null } },
        send: ({ disk }, missed) => disk.collect({ ...step, missed }),
        // A sync or a repair closes the gaps of the disks that it fills.
        behind: ({ gap }, { state }) => gap && state === 'complete' && !this.context.catchingUp,
      });
    }
  }

  async saveCursor(request: CursorName & { cursor: unknown }): Promise<void> {
    await poll(this.context, {
      members: this.members,
      ask: ({ disk }) => disk.saveCursor(request),
      quorum: ({ size }) => size > 0,
    });
  }

  /** Returns once a quorum of disks has the write, and each disk that lacks it has been marked as lagging. */
  async #write<T>({ slots, note, send, fatal, behind }: Write<T>): Promise<Answers<T>> {
    const { context, members } = this;
    const skipped = members.filter(({ node }) => context.availability.skips(node)).map(({ node }) => node);
    const answers = await poll(context, {
      members,
      ask: (member) => send(member, skipped.includes(member.node) ? [] : skipped),
      quorum: (heard) => this.slotsIn(heard) >= slots,
      ...(fatal && { fatal }),
    });
    const noted = [...answers.keys()].some(({ node }) => !skipped.includes(node)) ? skipped : [];
    const missed = members
      .filter((member) =>
        answers.has(member) ? behind?.(answers.get(member) as T, member) : !noted.includes(member.node),
      )
      .map(({ node }) => node);
    if (missed.length > 0) {
      await poll(context, {
        members: [...answers.keys()],
        ask: ({ disk }) => disk.note({ missed, note }),
        quorum: ({ size }) => size > 0,
      });
    }
    return answers;
  }
}
