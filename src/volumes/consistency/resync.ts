import type { RequestWaits } from '../attempts.js';
import { chunkSpan, chunksOf, rowOf, type Span } from '../geometry.js';
import { isAfter } from '../mark.js';
import type { Mirror } from '../tablet/mirror.js';
import { compare, type Differences, strideAfter } from './compare.js';
import { clearing, digesting, type Digests, type Patcher, patching } from './patcher.js';

/**
 * Makes a region's holders alike again. Each step holds the interval lock from before it reads until after it has
 * written, so that old data never lands on new, and application writes queue behind a step that waits.
 *
 * Reads, seals and copies call `settle` first. It compares the chunks that a restart or a failed write has put in
 * doubt, patches the holders from the most trusted one, and clears the doubt. Once a region has no doubt left, the log
 * notes that no holder is behind. `mend` is for a bad or differing block that a read or a verify has found.
 */
export class Resync {
  constructor(
    private readonly mirror: Mirror,
    private readonly patcher: Patcher,
  ) {}

  /** Resyncs the chunks of a span that are in doubt. The caller holds no lock. */
  async settle(span: Span, waits: RequestWaits): Promise<void> {
    const { epochs, lock } = this.mirror;
    const chunks = chunksOf(span);
    const end = (chunks.at(-1) ?? 0) + 1;
    for (let [chunk = 0] = chunks, stride = 1; chunk < end;) {
      const step = chunkSpan(span.region, chunk, Math.min(stride, end - chunk));
      chunk += stride;
      if (epochs.inDoubt(step)) stride = await lock.hold([step], 'exclusive', () => this.#settleLocked(step, waits));
    }
    await this.#noteResynced(span.region);
  }

  /** Rewrites the blocks that are bad or outvoted on any holder. Returns what it found. The caller holds no lock. */
  async mend(span: Span, waits: RequestWaits): Promise<Differences> {
    const { mirror } = this;
    await this.settle(span, waits);
    return mirror.lock.hold([span], 'exclusive', async () => {
      const row = mirror.geometry.row(rowOf(span.region));
      const sources = mirror.sourcesOf(row, span.region).filter((replica) => mirror.isThere(replica));
      const differences = compare(await this.patcher.digests(row, sources, span, true), sources, false);
      this.patcher.requireSettled(span);
      await this.patcher.patch(row, differences, { sync: true, essential: true });
      return differences;
    });
  }

  async #settleLocked(span: Span, waits: RequestWaits): Promise<number> {
    const { mirror } = this;
    const { region } = span;
    if (!mirror.epochs.inDoubt(span)) return 1;
    const epoch = mirror.epochs.of(region);
    const row = mirror.geometry.row(rowOf(region));
    const look = async (deep: boolean): Promise<[Differences, Digests, sources: number]> => {
      const digests = await mirror.toAll(row, [region], waits, digesting(span, deep));
      const sources = mirror.sourcesOf(row, region).filter((replica) => digests.has(replica));
      const current = sources.filter((source) => !mirror.isBehind(region, source));
      // If all sources have restarted, even what they agree on may lack acknowledged writes. That loss is logged before
      // the resync spreads it.
      if (current.length === 0 && isAfter(epoch.exposed, mirror.machine.lost))
        await mirror.log.submit(['lost', epoch.exposed]);
      // If all sources have restarted, a hole is most likely a lost write, and need not yield to data. But a source
      // with nothing but holes may have lost a page of checksums, and then data wins.
      const someBlank = sources.some((source) => digests.get(source)?.blocks.length === 0);
      const equals = current.length === 0 && someBlank ? sources : current;
      return [compare(digests, mirror.byTrust(region, sources), true, equals), digests, sources.length];
    };
    const { doubts } = epoch;
    let stride = 1;
    await mirror.epochs.changing([span], true, async () => {
      const [first, digests, sources] = await look(false);
      stride = strideAfter(first);
      // A restart or a failed write may leave bytes where the checksum table has a hole. Reading holes is slow, so they
      // are punched unread if several sources agree. Any other table may have lost a page, so its holes are read.
      const torn = epoch.failed || Boolean(mirror.machine.regions.get(region)?.behind.length);
      // Either outcome is synced, or the next power loss could bring back a write that was read as lost.
      if (first.wrong.size > 0 || (torn && sources === 1)) {
        const [differences] = await look(true);
        const fetched = await this.patcher.fetch(row, differences, true);
        await mirror.toAll(row, [region], waits, patching(differences, fetched, { sync: true, essential: true }));
      } else if (torn) await mirror.toAll(row, [region], waits, clearing(digests, span, true));
      // Report the holders as reached: all of them were compared, and only a compared replica has the outcome.
      return mirror.holdersOf(region);
    });
    if (epoch.doubts === doubts) for (const chunk of chunksOf(span)) epoch.doubtful.delete(chunk);
    return stride;
  }

  async #noteResynced(region: number): Promise<void> {
    const { mirror } = this;
    const { behind = [] } = mirror.machine.regions.get(region) ?? {};
    if (behind.length === 0 || mirror.epochs.inDoubt(chunkSpan(region))) return;
    await mirror.log.submit(['resynced', region, behind]);
  }
}
