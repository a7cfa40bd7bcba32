import { blocksOf, type DigestReply, extentsOf } from '../../disk/rows/requests.js';
import { Budget } from '../../runtime/budget.js';
import { required } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import type { RequestWaits } from '../attempts.js';
import { compare } from '../consistency/compare.js';
import type { Patcher } from '../consistency/patcher.js';
import type { Resync } from '../consistency/resync.js';
import { CHUNK_BLOCKS, chunkSpan, inLayer, layerOf, REGION_CHUNKS, rowOf, type Span } from '../geometry.js';
import { describeOffset, type LostBlocks, placeOf } from '../tablet/lost-blocks.js';
import type { Mirror } from '../tablet/mirror.js';
import type { VolumeReader } from '../tablet/reader.js';
import type { Sessions } from '../tablet/sessions.js';
import type { Change, VolumeWriter } from '../tablet/writer.js';
import { changed, mergeable, merged, parentOf } from './tree.js';
import type { TreeEditor } from './tree-editor.js';

/** So many chunks are locked and looked at together, unless they turn out to be dense. */
const SPARSE_CHUNKS = 8;

export interface MergerParts {
  mirror: Mirror;
  patcher: Patcher;
  resync: Resync;
  reader: VolumeReader;
  writer: VolumeWriter;
  sessions: Sessions;
  lostBlocks: LostBlocks;
  editor: TreeEditor;
}

/**
 * Gives back the space of deleted snapshots, by moving each hidden layer's only child into it. No version changes
 * meanwhile: a block is durable in the parent before it leaves the child, and only the child's readers see the parent.
 * Both halves are ordinary writes, so they exclude absent replicas, and a crash leaves their chunks in doubt. A step
 * moves at most a chunk's worth of blocks, so the disks' reserve is all the room that a merge needs.
 *
 * The controller calls `step` until it is done. Only the layer that is being merged is in the log. After a restart, the
 * chunks that were moved are found empty.
 */
export class Merger {
  readonly #turns = new Budget(1);
  /** The regions that the merging layer still has, the next one last. */
  #queue: { layer: number; regions: number[] } | null = null;
  #stride = SPARSE_CHUNKS;

  constructor(private readonly parts: MergerParts) {}

  step(waits: RequestWaits): Promise<{ copiedBytes: number; done: boolean }> {
    return this.#turns.spend(1, async () => {
      const { mirror, editor, sessions } = this.parts;
      const { machine } = mirror;
      if (machine.tree.merging === null)
        await editor.edit((tree) => {
          const [merging] = mergeable(tree);
          return merging === undefined ? null : changed(tree, { merging });
        });
      const layer = machine.tree.merging;
      if (layer === null) return { copiedBytes: 0, done: true };
      if (this.#queue?.layer !== layer) {
        // Later writes open no new region in this layer.
        await sessions.changesEnded();
        const regions = [...machine.regions.keys()].filter((region) => layerOf(region) === layer);
        this.#queue = { layer, regions: regions.sort((left, right) => right - left) };
      }
      const { regions } = this.#queue;
      while (regions.length > 0 && !machine.regions.has(regions.at(-1) ?? 0)) regions.pop();
      const region = regions.at(-1);
      if (region !== undefined) return { copiedBytes: await this.#moveSome(region, waits), done: false };
      await editor.edit((tree) => (tree.merging === layer ? merged(tree) : null));
      return { copiedBytes: 0, done: false };
    });
  }

  async #moveSome(region: number, waits: RequestWaits): Promise<number> {
    const { mirror, resync, writer } = this.parts;
    const { chains, epochs, lock, log, machine } = mirror;
    if (chains.moved.region !== region) chains.moved = { region, chunk: 0 };
    // A chunk that is found empty must stay so after a power loss, since writes then go to the layer beneath.
    await resync.settle(chunkSpan(region), waits);
    await writer.flush([region], waits);
    let moved: number | null = null;
    while (moved === null && chains.moved.chunk < REGION_CHUNKS) {
      const first = chains.moved.chunk;
      const span = chunkSpan(region, first, Math.min(this.#stride, REGION_CHUNKS - first));
      const outcome = await lock.hold([span], 'exclusive', () => this.#moveLocked(span, first, waits));
      if (outcome === 'differs') await resync.mend(span, waits);
      if (outcome === 'differs') throw new Fault('RACE', 'a block has been mended');
      moved = outcome;
    }
    const movedBytes = moved ?? 0;
    if (chains.moved.chunk < REGION_CHUNKS) return movedBytes;
    await log.submit(['drop', region]);
    epochs.forgetDropped(machine);
    return movedBytes;
  }

  /** Returns the bytes moved, or null for empty chunks. Copies that differ are not moved, as only one would be kept. */
  async #moveLocked(span: Span, first: number, waits: RequestWaits): Promise<number | null | 'differs'> {
    const { mirror, patcher, writer, lostBlocks } = this.parts;
    const { region } = span;
    mirror.requireRegion(region);
    if (mirror.chains.moved.chunk !== first) throw new Fault('RACE', 'a trim has reached into the moved chunks');
    const row = mirror.geometry.row(rowOf(region));
    const all = mirror.sourcesOf(row, region);
    const sources = all.filter((replica) => mirror.isThere(replica));
    const place = (block?: number): string => describeOffset(placeOf(mirror.machine.tree, region, block));
    if (sources.length === 0) throw new Fault('UNREACHABLE', `no replica of the data at ${place()} answers`);
    const digests = await patcher.digests(row, sources, span, false);
    patcher.requireSettled(span);
    const { wrong, undecided } = compare(digests, sources, false);
    if (wrong.size > 0) return 'differs';
    const replies = [...digests.values()];
    const disputed = undecided.find((block) => !replies.every(({ bad }) => bad.includes(block)));
    if (disputed !== undefined) throw new Fault('CORRUPT', `the block at ${place(disputed)} has no sound majority`);
    if (undecided.length > 0 && sources.length < all.length)
      throw new Fault('UNREACHABLE', 'a block is bad on every replica that answers');

    const found = required(replies[0], 'digests');
    const chunks = this.#chunksThatFit(span, found);
    const taken = chunkSpan(region, first, chunks);
    const changes = await this.#changesFor(taken, found, waits);
    if (changes.length > 0) {
      await writer.change(changes, { sync: true, essential: true }, waits);
      await writer.change([{ span: taken, to: 'hole' }], { sync: true, essential: true }, waits);
      for (const { span: lost, to } of changes) if (to === 'spoiled') lostBlocks.note(lost.region, [lost.extent[0]]);
    }
    mirror.chains.moved.chunk = first + chunks;
    if (changes.length === 0) return null;
    return changes.reduce((total, { to }) => total + (Buffer.isBuffer(to) ? to.length : 0), 0);
  }

  #chunksThatFit({ extent: [start, count] }: Span, { blocks, trimmed = [] }: DigestReply): number {
    const zeros = new Set(blocksOf(trimmed));
    const surplus = blocks.filter((block) => !zeros.has(block))[CHUNK_BLOCKS];
    const chunks = Math.floor(((surplus ?? start + count) - start) / CHUNK_BLOCKS);
    this.#stride = surplus === undefined && blocks.length - zeros.size < CHUNK_BLOCKS ? SPARSE_CHUNKS : chunks;
    return chunks;
  }

  /** What makes the parent like the child within a span. A lost block stays lost, or older data would pass for it. */
  async #changesFor(span: Span, { blocks, bad, trimmed = [] }: DigestReply, waits: RequestWaits): Promise<Change[]> {
    const { mirror, reader } = this.parts;
    const inSpan = (block: number): boolean => block < span.extent[0] + span.extent[1];
    const zeros = new Set(blocksOf(trimmed).filter(inSpan));
    const extents = extentsOf(blocks.filter((block) => inSpan(block) && !zeros.has(block)));
    const read =
      extents.length > 0
        ? await reader.ask(span, waits, ({ disk }, stamp) => disk.readRow({ ...stamp, extents }))
        : null;
    if (read?.bad.length) throw new Fault('RACE', 'a block has just gone bad');
    mirror.requireRegion(span.region);
    const region = inLayer(required(parentOf(mirror.machine.tree, layerOf(span.region)), 'parent'), span.region);
    return [
      ...extents.map((extent, index): Change => ({
        span: { region, extent },
        to: required(read?.data[index], 'data'),
      })),
      ...extentsOf(zeros).map((extent): Change => ({ span: { region, extent }, to: 'trim' })),
      ...bad.filter(inSpan).map((block): Change => ({ span: { region, extent: [block, 1] }, to: 'spoiled' })),
    ];
  }
}
