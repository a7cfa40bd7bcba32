import { Budget } from '../../runtime/budget.js';
import { hasCode, messageOf } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import type { File, Folder } from '../../runtime/files.js';
import { OpenFiles } from '../../runtime/open-files.js';
import type { Runtime } from '../../runtime/runtime.js';
import { allFinished, ignore, sum } from '../../runtime/tasks.js';
import { hex } from '../blob-id.js';
import type { Engine } from '../engine/engine.js';
import { isOutOfSpace, type SpaceGuard } from '../engine/space-guard.js';
import {
  BLOCK_BYTES,
  type DigestReply,
  type Extent,
  type ReadReply,
  type Reply,
  type Stamp,
  type WriteRequest,
} from './requests.js';
import { digestBlocks, mapBlocks, punchBlocks, readBlocks, spoilBlock, writeBlocks } from './row-file.js';

interface Row {
  allocatedBytes: number;
  /** An earlier run wrote it, and this one has not opened it yet. */
  inherited: boolean;
  /** How many changes have ended, and how many of them a sync has covered. */
  changes: number;
  synced: number;
  syncing: Promise<void> | null;
  /** How many changes had ended at the last flush, and whether that was one more than at the flush before. */
  flushAsked: number;
  flushesEach: boolean;
  /** `allocatedBytes` may be too high. */
  changed: boolean;
}

/** The newest word of a volume's tablet. */
interface Order {
  generation: number;
  floor: number;
  /** The changes under way, and those of them that were let in before the newest word. */
  running: Set<Promise<unknown>>;
  earlier: Promise<unknown> | null;
}

const nameOf = (share: string, { actor, row }: Stamp): string => `${share}-${hex(actor.tablet, 8)}-${hex(row, 4)}`;
const volumeIn = (name: string): number => parseInt(name.split('-')[1] ?? '', 16);
const newRow = (allocatedBytes: number, inherited: boolean): Row => ({
  allocatedBytes,
  inherited,
  changes: 0,
  synced: 0,
  syncing: null,
  flushAsked: 0,
  flushesEach: false,
  changed: false,
});

/** The rows of volumes on one disk, each in a file of its own. The fence and the block are checked before this. */
export class Replicas {
  stamp = 0;
  lostRows = false;
  readonly troubles: string[] = [];
  readonly #run: string;
  readonly #rows = new Map<string, Row>();
  readonly #orders = new Map<number, Order>();
  readonly #files: OpenFiles<string>;
  readonly #recounts = new Budget(1);
  #allocatedBytes = 0;
  #failed = false;

  private constructor(
    private readonly runtime: Runtime,
    private readonly folder: Folder,
    private readonly space: SpaceGuard,
  ) {
    this.#run = runtime.random.id();
    this.#files = new OpenFiles(
      folder,
      (name) => this.#open(name),
      (name) => this.#isUnsynced(name),
    );
    space.volumeBytes = () => this.#allocatedBytes;
  }

  static async open(runtime: Runtime, folder: Folder, { space }: Engine): Promise<Replicas> {
    const replicas = new Replicas(runtime, folder, space);
    for (const { name, allocatedBytes } of await folder.list()) {
      if (!/^[0-9a-f]{12}-[0-9a-f]{8}-[0-9a-f]{4}$/.test(name)) continue;
      replicas.#rows.set(name, newRow(allocatedBytes, true));
      replicas.#allocatedBytes += allocatedBytes;
    }
    return replicas;
  }

  get volumes(): number[] {
    return [...new Set([...this.#rows.keys()].map(volumeIn))];
  }

  createRow(share: string, request: Stamp & { emptied: boolean }): Promise<Reply> {
    const name = nameOf(share, request);
    return this.#change(request, async () => {
      const file = await this.folder.open(name);
      try {
        if (request.emptied) await file.truncate(0);
        await this.#surely(() => Promise.all([file.sync(), this.folder.sync()]));
      } finally {
        await file.close();
      }
      if (!this.#rows.has(name)) this.#rows.set(name, newRow(0, false));
    });
  }

  async writeRow(share: string, request: WriteRequest): Promise<Reply> {
    const { blocks, data, holes } = request;
    if (blocks.length !== data.length || data.some(({ length }) => length % BLOCK_BYTES !== 0))
      throw new Fault('INVALID', 'a write must be of whole blocks');
    const name = nameOf(share, request);
    const reply = await this.#change(request, () =>
      this.#use(name, request, async (file, row) => {
        const sizeBytes = sum(data.map(({ length }) => length));
        if (!this.space.fits(sizeBytes, request.essential)) await this.#admitNew(file, request);
        // Until it is measured, every write is taken to need new space.
        this.space.note(sizeBytes);
        this.#resize(row, row.allocatedBytes + sizeBytes);
        try {
          await allFinished([
            ...data.map((bytes, index) => writeBlocks(file, blocks[index] ?? 0, bytes)),
            ...holes.map((hole) => punchBlocks(file, hole)),
            ...(request.spoiled ?? []).map((block) => spoilBlock(file, block)),
          ]);
        } finally {
          row.changes += 1;
          row.changed = true;
          this.space.noteWritten(sizeBytes);
        }
      }),
    );
    const row = this.#rows.get(name);
    if (request.sync) await this.#sync(name);
    // A client that flushes after each write finds its sync under way already.
    else if (row?.flushesEach && row.changes === row.flushAsked + 1) this.#sync(name).catch(ignore);
    return reply;
  }

  async flushRow(share: string, request: Stamp): Promise<Reply> {
    const name = nameOf(share, request);
    await this.#change(request, () =>
      this.#use(name, request, (_, row) => {
        row.flushesEach = row.changes === row.flushAsked + 1;
        row.flushAsked = row.changes;
        return Promise.resolve();
      }),
    );
    await this.#sync(name);
    return { run: this.#run };
  }

  readRow(share: string, request: Stamp & { extents: Extent[] }): Promise<ReadReply> {
    return this.#look(share, request, async (file) => {
      const reads = await Promise.all(request.extents.map((extent) => readBlocks(file, extent)));
      return { data: reads.map(({ data }) => data), bad: reads.flatMap(({ bad }) => bad) };
    });
  }

  digestRow(share: string, request: Stamp & { extent: Extent; deep: boolean }): Promise<DigestReply> {
    return this.#look(share, request, (file) => digestBlocks(file, request.extent, request.deep));
  }

  mapRow(share: string, request: Stamp & { extent: Extent }): Promise<Reply & { allocated: Extent[] }> {
    return this.#look(share, request, async (file) => ({ allocated: await mapBlocks(file, request.extent) }));
  }

  /** Finds out what the files that were written really hold. */
  async measure(): Promise<void> {
    for (const [name, row] of this.#rows) {
      if (!row.changed) continue;
      row.changed = false;
      const sizeBytes = await this.#files.use(name, (file) => file.allocatedBytes()).catch(() => row.allocatedBytes);
      if (this.#rows.get(name) === row) this.#resize(row, sizeBytes);
    }
  }

  /** A file that is in use is left for the next time. Returns whether none is. */
  async remove(unwanted: (share: string, volume: number) => boolean): Promise<boolean> {
    const doomed = [...this.#rows].filter(([name]) => unwanted(name.slice(0, name.indexOf('-')), volumeIn(name)));
    for (const [name, row] of doomed) {
      if (!this.#files.isIdle(name)) continue;
      this.#resize(row, 0);
      this.#rows.delete(name);
      await this.#files.close(name);
      await this.folder.remove(name);
    }
    if (doomed.length > 0) await this.folder.sync();
    return doomed.every(([name]) => !this.#rows.has(name));
  }

  #isUnsynced(name: string): boolean {
    const row = this.#rows.get(name);
    return row !== undefined && row.changes > row.synced;
  }

  #resize(row: Row, allocatedBytes: number): void {
    this.#allocatedBytes += allocatedBytes - row.allocatedBytes;
    row.allocatedBytes = allocatedBytes;
  }

  /** A full disk still takes writes to blocks that it holds already. */
  async #admitNew(file: File, { blocks, data, essential }: WriteRequest): Promise<void> {
    const maps = await Promise.all(
      data.map(({ length }, index) => mapBlocks(file, [blocks[index] ?? 0, length / BLOCK_BYTES])),
    );
    const newBytes = sum(data.map(({ length }) => length)) - BLOCK_BYTES * sum(maps.flat().map(([, count]) => count));
    if (newBytes === 0) return;
    // The count may be stale: overwrites are taken to need space, and a trim is not known to have freed any.
    await this.#recounts.spend(1, async () => {
      if (this.space.fits(newBytes, essential)) return;
      await this.measure();
      await this.space.measure();
    });
    this.space.admit(newBytes, essential);
  }

  /** Callers that come during a sync share the next. */
  async #sync(name: string): Promise<void> {
    const row = this.#rows.get(name);
    for (const wanted = row?.changes ?? 0; row && row.synced < wanted;) {
      row.syncing ??= this.#files
        .use(name, async (file) => {
          const { changes } = row;
          await this.#surely(() => file.sync());
          row.synced = changes;
        })
        .finally(() => (row.syncing = null));
      await row.syncing;
    }
  }

  /** After a failed sync the page cache no longer tells what is on the disk. The restart makes the replicas inconsistent. */
  async #surely(sync: () => Promise<unknown>): Promise<void> {
    this.#requireSound();
    await sync().catch((error: unknown) => {
      this.#failed = true;
      this.runtime.crash(error);
    });
    this.#requireSound();
  }

  /** A second sync would succeed without writing anything. */
  #requireSound(): void {
    if (this.#failed) throw new Fault('UNREACHABLE', 'the disk has failed');
  }

  /** The last run's writes become durable here, or are seen to be lost, as after a power loss. */
  async #open(name: string): Promise<File> {
    const file = await this.folder.open(name, true);
    const row = this.#rows.get(name);
    if (!row?.inherited) return file;
    try {
      // Each file reports an old failure once, and the node must not stop again for every row.
      await file.sync().catch(() => this.#surely(() => file.sync()));
      await file.evict();
    } catch (error) {
      await file.close();
      throw error;
    }
    row.inherited = false;
    return file;
  }

  /** Refuses what the tablet has given up on, and returns what of that must end before anything newer may start. */
  #admit({ actor: { tablet, generation }, dagtag, floor }: Stamp): Order {
    const order = this.#orders.get(tablet) ?? { generation, floor, running: new Set(), earlier: null };
    this.#orders.set(tablet, order);
    if (generation > order.generation || (generation === order.generation && floor > order.floor)) {
      const earlier: Promise<unknown> = Promise.allSettled(order.running).then(
        () => order.earlier === earlier && (order.earlier = null),
      );
      Object.assign(order, { generation, floor, earlier });
    }
    if (generation < order.generation || dagtag < order.floor)
      throw new Fault('RACE', 'the tablet has given up on this request');
    return order;
  }

  async #change(request: Stamp, work: () => Promise<void>): Promise<Reply> {
    this.#requireSound();
    const { running, earlier } = this.#admit(request);
    const done = (earlier ? earlier.then(work) : work()).catch(explain);
    running.add(done);
    try {
      await done;
    } finally {
      running.delete(done);
    }
    return { run: this.#run };
  }

  async #look<T>(share: string, request: Stamp, work: (file: File) => Promise<T>): Promise<T & Reply> {
    const { earlier } = this.#admit(request);
    if (earlier) await earlier;
    return { run: this.#run, ...(await this.#use(nameOf(share, request), request, work).catch(explain)) };
  }

  async #use<T>(name: string, request: Stamp, work: (file: File, row: Row) => Promise<T>): Promise<T> {
    const row = this.#rows.get(name);
    if (!row) throw new Fault('MISSING', `the file of row ${request.row} is not there`);
    return this.#files.use(name, (file) => work(file, row));
  }
}

function explain(error: unknown): never {
  if (isFault(error)) throw error;
  if (isOutOfSpace(error)) throw new Fault('NO_SPACE', 'the disk is full');
  throw new Fault(hasCode(error, 'ENOENT') ? 'MISSING' : 'CORRUPT', `the disk reports: ${messageOf(error)}`);
}
