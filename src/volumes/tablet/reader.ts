import { BLOCK_BYTES, blockIn, blocksOf, type Extent, type ReadReply } from '../../disk/rows/requests.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { RequestWaits } from '../attempts.js';
import type { Resync } from '../consistency/resync.js';
import { type Range, type Replica, type Row, rowOf, type Span, spanOf } from '../geometry.js';
import type { Chain, Version } from '../layers/chains.js';
import { lostBlockFault, type LostBlocks, placeOf } from './lost-blocks.js';
import type { Mirror, Send } from './mirror.js';

/** Blocks that a read needs from one layer, and that fail their checksum. */
interface BadBlocks {
  span: Span;
  blocks: number[];
}

interface Care {
  /** The regions that are read although they are in doubt. */
  unsettled: number[];
  /** A replica with a bad block counts as failed, so that the next is asked. */
  strict: boolean;
}

/**
 * Reads a volume or one of its snapshots. Each method is one attempt, which `startVolume` repeats after a passing
 * fault. A write is acknowledged only once every holder has it or has been excluded in the log, so a read needs just
 * one holder.
 *
 * A read first resyncs any chunk that is in doubt. A replica that holds all its layers then resolves it alone. Failing
 * that it goes through the layers one by one, and has a block that fails its checksum mended.
 */
export class VolumeReader {
  #turn = 0;

  constructor(
    private readonly mirror: Mirror,
    private readonly resync: Resync,
    private readonly lostBlocks: LostBlocks,
  ) {}

  async read(version: Version, { offset, length }: Range, waits: RequestWaits): Promise<Buffer> {
    const span = spanOf(offset, length);
    const data = await this.withSoundBlocks(version, span, waits, 'shared', (blocks) => Promise.resolve(blocks));
    return data.subarray(offset % BLOCK_BYTES, (offset % BLOCK_BYTES) + length);
  }

  /** Whole blocks of one row, in one request to a replica. Null if any of them needs the care of `read`. */
  readTogether(version: Version, spans: Span[], waits: RequestWaits): Promise<Buffer[] | null> {
    return this.mirror.lock.hold(spans, 'shared', () => this.#atOnce(version, spans, waits));
  }

  /** Calls `use` with the span's blocks, under the lock. A bad block is mended first. */
  async withSoundBlocks<T>(
    version: Version,
    span: Span,
    waits: RequestWaits,
    mode: 'shared' | 'exclusive',
    use: (blocks: Buffer) => Promise<T>,
  ): Promise<T> {
    const { mirror, resync } = this;
    const { extent } = span;
    const unsettled: number[] = [];
    for (const region of mirror.chains.of(version, span.region).regions) {
      if (!mirror.epochs.inDoubt({ region, extent })) continue;
      // If no replica takes writes, none can be resynced, and the primary one is read as it is.
      await resync.settle({ region, extent }, waits).catch((error: unknown) => {
        if (!isFault(error, 'CORRUPT')) throw error;
        unsettled.push(region);
      });
    }
    const attempt = (strict: boolean): Promise<{ result: T } | BadBlocks> =>
      mirror.lock.hold([span], mode, async () => {
        const isLayered = mirror.chains.of(version, span.region).regions.length > 1;
        const [resolved] = (isLayered && !strict && (await this.#atOnce(version, [span], waits))) || [];
        const read =
          resolved ??
          (await this.#byLayer(mirror.chains.of(version, span.region), extent, waits, { unsettled, strict }));
        return Buffer.isBuffer(read) ? { result: await use(read) } : read;
      });
    const outcome = await attempt(false);
    if ('result' in outcome) return outcome.result;

    const { region } = outcome.span;
    const { tree } = mirror.machine;
    mirror.runtime.log.error(placeOf(tree, region, outcome.blocks[0]), "a volume's block fails its checksum");
    const mended = await resync.mend(outcome.span, waits).catch((error: unknown) => {
      if (!isFault(error, 'CORRUPT', 'NO_SPACE')) throw error;
      mirror.raiseAlert(`a bad block cannot be mended: ${error.message}`);
    });
    const around = !mended && (await attempt(true));
    if (around && 'result' in around) return around.result;
    const lost = mended?.undecided.filter((block) => outcome.blocks.includes(block)) ?? [];
    const sources = mirror.sourcesOf(mirror.geometry.row(rowOf(region)), region);
    if (lost.length === 0 || !sources.every((replica) => mirror.isThere(replica)))
      throw new Fault('RACE', 'a block is being mended');
    this.lostBlocks.note(region, lost);
    throw lostBlockFault(placeOf(tree, region, lost[0]));
  }

  /** Puts a question about one layer's span to one of its holders. */
  async ask<T>(span: Span, waits: RequestWaits, send: Send<T>, evenInDoubt = false): Promise<T> {
    const { mirror } = this;
    const row = mirror.geometry.row(rowOf(span.region));
    const order = this.readOrder(row, span.region);
    const trusted = order.filter((replica) => !evenInDoubt || !mirror.isBehind(span.region, replica));
    const reply = await mirror.fromOne(row, span.region, trusted.length > 0 ? trusted : order, waits, send);
    if (!evenInDoubt && mirror.epochs.inDoubt(span)) throw new Fault('RACE', 'the replicas may differ');
    return reply;
  }

  /** An open region is read from its primary replica, the first that is there. A sealed one's replicas take turns. */
  readOrder(row: Row, region: number): Replica[] {
    const { mirror } = this;
    const sources = mirror.sourcesOf(row, region);
    const near = sources.filter((replica) => replica.side.pile === mirror.bridge.pile && mirror.isThere(replica));
    if (!mirror.machine.regions.get(region)?.open) near.push(...near.splice(0, this.#turn++ % (near.length || 1)));
    const rest = sources.filter((replica) => !near.includes(replica));
    return [...near, ...rest.sort((left, right) => Number(mirror.isThere(right)) - Number(mirror.isThere(left)))];
  }

  /** The caller holds the lock. */
  async #atOnce(version: Version, spans: Span[], waits: RequestWaits): Promise<Buffer[] | null> {
    const { mirror } = this;
    const { epochs, machine } = mirror;
    const ofSpans = spans.map(({ region }) => mirror.chains.of(version, region));
    const chains = [...new Set(ofSpans)];
    const inDoubt = (): boolean =>
      spans.some(({ extent }, index) => epochs.anyInDoubt(ofSpans[index]?.regions ?? [], extent));
    if (inDoubt() || chains.some(({ regions }) => regions.length === 0)) return null;
    const tops = chains.map(({ regions }) => regions[0] ?? 0);
    // The primary replica of an open region may serve the sealed ones too.
    const leading = tops.find((region) => machine.regions.get(region)?.open) ?? tops[0] ?? 0;
    const row = mirror.geometry.row(rowOf(leading));
    const sources = this.readOrder(row, leading).filter(
      (replica) => mirror.isThere(replica) && chains.every(({ holders }) => holders.includes(replica.key)),
    );
    if (sources.length === 0) return null;
    const extents = spans.map(({ extent }) => extent);
    const lists = [...new Set(chains.map(({ layers }) => layers))];
    const chainOf = ofSpans.map(({ layers }) => lists.indexOf(layers));
    const send: Send<{ data: Buffer[]; bad?: number[] }> =
      lists.length === 1 && lists[0]?.length === 1
        ? ({ disk }, stamp) => disk.readRow({ extents, ...stamp })
        : ({ disk }, stamp) => disk.readChain({ extents, chains: lists, chainOf, ...stamp });
    const { data, bad = [] } = await mirror.fromOne(row, leading, sources, waits, send);
    return data.length === 0 || bad.length > 0 || inDoubt() ? null : data;
  }

  async #byLayer(chain: Chain, extent: Extent, waits: RequestWaits, care: Care): Promise<Buffer | BadBlocks> {
    let data: Buffer | null = null;
    /** Null for all. */
    let wanted: number[] | null = null;
    const needed = (blocks: number[]): number[] => blocks.filter((block) => wanted?.includes(block) ?? true);
    const read: Send<ReadReply> = async ({ disk }, stamp) => {
      const reply = await disk.readRow({ extents: [extent], ...stamp });
      if (care.strict && needed(reply.bad).length > 0) throw new Fault('CORRUPT', 'a block fails its checksum');
      return reply;
    };
    for (const region of chain.regions) {
      const span = { region, extent };
      const reply = await this.ask(span, waits, read, care.unsettled.includes(region));
      if (needed(reply.bad).length > 0) return { span, blocks: needed(reply.bad) };
      const bytes = required(reply.data[0], 'data');
      for (const block of wanted ?? [])
        blockIn(bytes, block - extent[0]).copy(required(data, 'data'), (block - extent[0]) * BLOCK_BYTES);
      data ??= bytes;
      wanted = needed(blocksOf(reply.absent ?? []));
      if (wanted.length === 0) break;
    }
    return data ?? Buffer.alloc(extent[1] * BLOCK_BYTES);
  }
}
