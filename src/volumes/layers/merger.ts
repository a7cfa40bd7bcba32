import { blocksOf, type DigestReply, extentsOf } from '../../disk/rows/requests.js';
import { isInSync } from '../../piles/states.js';
import { Budget } from '../../runtime/budget.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { RequestWaits } from '../attempts.js';
import { compare } from '../consistency/compare.js';
import { type Digests, type Patcher, patching } from '../consistency/patcher.js';
import type { Resync } from '../consistency/resync.js';
import { CHUNK_BLOCKS, chunkSpan, inLayer, layerOf, REGION_CHUNKS, rowOf, type Span } from '../geometry.js';
import { describeOffset, describeRange, type LostBlocks, placeOf } from '../tablet/lost-blocks.js';
import type { Mirror } from '../tablet/mirror.js';
import type { VolumeReader } from '../tablet/reader.js';
import type { Sessions } from '../tablet/sessions.js';
import type { Change, VolumeWriter } from '../tablet/writer.js';
import { merged, parentOf, withMerges } from './tree.js';
import type { TreeEditor } from './tree-editor.js';

/** So many chunks are locked and looked at together, unless they turn out to be dense. */
const SPARSE_CHUNKS = 8;

const ESSENTIAL = { sync: true, essential: true };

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
 * The controller calls `step` until it is done. Only the layers that are being merged are in the log. After a restart,
 * the chunks that were moved are found empty. A region that cannot be moved holds up no other.
 */
export class Merger {
  readonly #turns = new Budget(1);
  /** The regions that each merging layer still has. */
  readonly #queues = new Map<number, Set<number>>();
  /** Why a region cannot be moved, until all else is done. */
  readonly #stuck = new Map<number, Fault>();
  #stride = SPARSE_CHUNKS;

  constructor(private readonly parts: MergerParts) {}

  step(waits: RequestWaits): Promise<{ copiedBytes: number; done: boolean }> {
    return this.#turns.spend(1, async () => {
      const { mirror, editor } = this.parts;
      await this.#startMerges();
      const empty = [...this.#queues].flatMap(([layer, { size }]) => (size === 0 ? layer : []));
      if (empty.length > 0) {
        await editor.edit((tree) => empty.filter((layer) => tree.merging.includes(layer)).reduce(merged, tree));
        return { copiedBytes: 0, done: false };
      }
      for (let region = this.#nextRegion(); region !== undefined; region = this.#nextRegion()) {
        try {
          return { copiedBytes: await this.#moveSome(region, waits), done: false };
        } catch (error) {
          if (!isFault(error, 'CORRUPT', 'NO_SPACE')) throw error;
          this.#stuck.set(region, error);
        }
      }
      const [fault] = this.#stuck.values();
      this.#stuck.clear();
      if (fault) throw fault;
      await mirror.log.confirm();
      return { copiedBytes: 0, done: true };
    });
  }

  async #startMerges(): Promise<void> {
    const { mirror, editor, sessions } = this.parts;
    const { machine } = mirror;
    if (withMerges(machine.tree)) await editor.edit(withMerges);
    const fresh = machine.tree.merging.filter((layer) => !this.#queues.has(layer));
    if (fresh.length > 0) {
      // Later writes open no new region in these layers.
      await sessions.changesEnded();
      for (const layer of fresh) this.#queues.set(layer, new Set());
      for (const region of machine.regions.keys())
        if (fresh.includes(layerOf(region))) this.#queues.get(layerOf(region))?.add(region);
    }
    for (const layer of this.#queues.keys()) if (!machine.tree.merging.includes(layer)) this.#queues.delete(layer);
  }

  /** The one that is under way, or else one of the shortest merge. */
  #nextRegion(): number | undefined {
    const { region: current } = this.parts.mirror.chains.moved;
    if (this.#queues.get(layerOf(current))?.has(current) && !this.#stuck.has(current)) return current;
    for (const regions of [...this.#queues.values()].sort((left, right) => left.size - right.size))
      for (const region of regions) if (!this.#stuck.has(region)) return region;
    return undefined;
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
    this.#queues.get(layerOf(region))?.delete(region);
    return movedBytes;
  }

  /** Returns the bytes moved, or null for empty chunks. A wrong copy is mended first, not spread. */
  async #moveLocked(span: Span, first: number, waits: RequestWaits): Promise<number | null | 'differs'> {
    const { mirror, patcher, writer, lostBlocks } = this.parts;
    const { region } = span;
    mirror.requireRegion(region);
    if (mirror.chains.moved.chunk !== first) throw new Fault('RACE', 'a trim has reached into the moved chunks');
    const row = mirror.geometry.row(rowOf(region));
    const into = inLayer(required(parentOf(mirror.machine.tree, layerOf(region)), 'parent'), region);
    for (const one of [region, into].filter((candidate) => mirror.machine.regions.has(candidate)))
      if (mirror.sourcesOf(row, one).length === 0)
        throw new Fault('CORRUPT', `${describeRange(placeOf(mirror.machine.tree, one))} are on no replica in sync`);
    const all = mirror.sourcesOf(row, region);
    const sources = all.filter((replica) => mirror.isThere(replica));
    if (sources.length === 0) throw new Fault('UNREACHABLE', 'no replica that has the data answers');
    // Without a second source, only the holes themselves can show a lost page of checksums.
    const digests = await patcher.digests(row, sources, span, sources.length === 1);
    patcher.requireSettled(span);
    const { wrong, undecided } = compare(digests, sources, false);
    if (wrong.size > 0) return 'differs';

    const found = required([...digests.values()][0], 'digests');
    const chunks = this.#chunksThatFit(span, found);
    const taken = chunkSpan(region, first, chunks);
    const unsure = undecided.filter((block) => block < taken.extent[0] + taken.extent[1]);
    const isAnyAway = sources.length < all.length || row.view.config.piles.some(({ state }) => !isInSync(state));
    if (unsure.length > 0 && isAnyAway) {
      const place = describeOffset(placeOf(mirror.machine.tree, region, unsure[0]));
      throw new Fault('CORRUPT', `the block at ${place} may be sound only on a node or in a pile that is away`);
    }
    const changes = await this.#changesFor(taken, into, found, unsure, waits);
    if (changes.length > 0) {
      await writer.change(changes, ESSENTIAL, waits);
      const disputed = await this.#keepOwnCopies(region, into, digests, unsure);
      await writer.change([{ span: taken, to: 'hole' }], ESSENTIAL, waits);
      lostBlocks.note(
        into,
        unsure.filter((block) => !disputed.includes(block)),
      );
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
  async #changesFor(
    span: Span,
    region: number,
    found: DigestReply,
    unsure: number[],
    waits: RequestWaits,
  ): Promise<Change[]> {
    const isTaken = (block: number): boolean => block < span.extent[0] + span.extent[1] && !unsure.includes(block);
    const zeros = new Set(blocksOf(found.trimmed ?? []).filter(isTaken));
    const extents = extentsOf(found.blocks.filter((block) => isTaken(block) && !zeros.has(block)));
    const read =
      extents.length > 0
        ? await this.parts.reader.ask(span, waits, ({ disk }, stamp) => disk.readRow({ ...stamp, extents }))
        : null;
    if (read && read.bad.length + (read.absent?.length ?? 0) > 0) throw new Fault('RACE', 'a block has just gone bad');
    return [
      ...extents.map((extent, index): Change => ({
        span: { region, extent },
        to: required(read?.data[index], 'data'),
      })),
      ...extentsOf(zeros).map((extent): Change => ({ span: { region, extent }, to: 'trim' })),
      ...unsure.map((block): Change => ({ span: { region, extent: [block, 1] }, to: 'spoiled' })),
    ];
  }

  /** Where sound copies disagree nobody knows the right one, so each replica keeps its own. Returns those blocks. */
  async #keepOwnCopies(from: number, into: number, digests: Digests, unsure: number[]): Promise<number[]> {
    const { mirror, patcher } = this.parts;
    const [child, parent] = [mirror.geometry.row(rowOf(from)), mirror.geometry.row(rowOf(into))];
    const kept: number[] = [];
    for (const [replica, { blocks }] of digests) {
      const own = unsure.filter((block) => blocks.includes(block));
      if (own.length === 0) continue;
      if (!mirror.holdersOf(into).includes(replica.key))
        throw new Fault('CORRUPT', `node ${replica.node} must catch up first`);
      const sources = new Map(own.map((block) => [block, replica]));
      const differences = { sources, wrong: new Map([[replica, own]]), undecided: [], allocatedBlocks: own.length };
      await patcher.each(
        parent,
        [replica],
        patching(differences, await patcher.fetch(child, differences, false), ESSENTIAL),
      );
      kept.push(...own);
    }
    return kept;
  }
}
