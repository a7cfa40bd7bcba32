import { Budget } from '../../runtime/budget.js';
import { Fault } from '../../runtime/fault.js';
import type { Folder } from '../../runtime/files.js';
import type { Runtime } from '../../runtime/runtime.js';
import { allFinished, ignore, sum } from '../../runtime/tasks.js';

import type { Engine } from '../engine/engine.js';
import type { SpaceGuard } from '../engine/space-guard.js';
import { ChainReader } from './chain-reader.js';
import { LayerFile } from './layer-file.js';
import { LayerNotes } from './layer-notes.js';
import { LayerPages } from './layer-pages.js';
import {
  BLOCK_BYTES,
  type ChainRequest,
  type DigestReply,
  type Extent,
  extentsOf,
  type LayerNote,
  type ReadReply,
  type Reply,
  type RowMap,
  type RowRequestTag,
  type SurveyReply,
  type WriteRequest,
} from './requests.js';
import type { RowFile } from './row-file.js';
import { parseRowName, rowName, volumePrefix } from './row-names.js';
import { type Row, RowStore } from './row-store.js';

/** The highest generation and dagtag floor seen from a volume's tablet. Older requests are refused. */
interface Order {
  generation: number;
  floor: number;
  /** The changes under way, and those of them that were let in before the floor last rose. */
  running: Set<Promise<unknown>>;
  earlier: Promise<unknown> | null;
}

const nameOf = (share: string, { actor, row }: RowRequestTag): string => rowName(share, actor.tablet, row);

function extentsAddedBy({ blocks, data, trims = [], spoiled = [] }: WriteRequest): Extent[] {
  const written = data.map(({ length }, index): Extent => [blocks[index] ?? 0, length / BLOCK_BYTES]);
  return [...written, ...trims, ...extentsOf(spoiled)];
}

/**
 * Serves the rows of volumes on one disk, in the order that their tablets set. A request from an older generation, or
 * below the dagtag floor, is refused. When either rises, newer requests wait for the changes under way, so a write that
 * the tablet has given up on never lands on top of a later one.
 *
 * `Disk` checks the fence and the generation block, and then calls these methods. `createRow` comes before any other
 * use of a row. A write is durable once it was sent with `sync`, or after `flushRow`. Each reply names the run, by
 * which the tablet learns that unflushed writes may be lost.
 */
export class Replicas {
  readonly #start: string;
  readonly #orders = new Map<number, Order>();
  readonly #recounts = new Budget(1);
  readonly #creating = new Set<string>();
  readonly #pages: LayerPages;
  readonly #chains: ChainReader;
  /** Whether this start found a row's file missing, cut short or unreadable, so that `stamp` may be too low. */
  readonly lostRows: boolean;

  private constructor(
    runtime: Runtime,
    private readonly store: RowStore,
    private readonly space: SpaceGuard,
    private readonly notes: LayerNotes,
  ) {
    this.#pages = new LayerPages(store);
    this.#chains = new ChainReader(store, this.#pages);
    this.#start = runtime.random.id();
    this.lostRows = store.lostStamps;
    space.volumeBytes = () => store.allocatedBytes;
  }

  static async open(runtime: Runtime, folder: Folder, engine: Engine): Promise<Replicas> {
    const store = new RowStore(runtime, folder, engine);
    await store.start();
    return new Replicas(runtime, store, engine.space, new LayerNotes(engine));
  }

  /** Counts the durable syncs of all rows. No crash lowers it. */
  get stamp(): number {
    return this.store.ledger.stamp;
  }

  get troubles(): string[] {
    const { lost } = this.store;
    const [first] = lost;
    if (!first) return [];
    const others = lost.size > 1 ? `, and ${lost.size - 1} more are damaged` : '';
    return [`the file volumes/${first.name} ${first.flaw ?? ''}${others}`];
  }

  get volumes(): number[] {
    return [
      ...new Set([...[...this.store.rows.keys()].map((name) => parseRowName(name).volume), ...this.notes.volumes]),
    ];
  }

  createRow(share: string, request: RowRequestTag & { emptied: boolean }): Promise<Reply> {
    const name = nameOf(share, request);
    return this.#change(request, async () => {
      if (this.#creating.has(name)) throw new Fault('RACE', `the file ${name} is being created`);
      this.#creating.add(name);
      await this.store.create(name, request.emptied).finally(() => this.#creating.delete(name));
    });
  }

  async writeRow(share: string, request: WriteRequest): Promise<Reply> {
    const { blocks, data, holes, trims = [], spoiled = [] } = request;
    if (blocks.length !== data.length || data.some(({ length }) => length % BLOCK_BYTES !== 0))
      throw new Fault('INVALID', 'a write must be of whole blocks');
    const reply = await this.#change(request, () =>
      this.#use(share, request, async (file, row) => {
        const sizeBytes = sum(data.map(({ length }) => length));
        if (!this.space.fits(sizeBytes, request.essential)) await this.#admitNew(file, request);
        // Until it is measured, every write is taken to need new space.
        this.space.note(sizeBytes);
        this.store.resize(row, row.allocatedBytes + sizeBytes);
        try {
          if (file instanceof LayerFile && holes.length + trims.length > 0 && (await file.setCovers(holes, trims)))
            await this.#syncChange(row);
          await allFinished([
            ...data.map((bytes, index) => file.write(blocks[index] ?? 0, bytes)),
            ...[...holes, ...trims].map((extent) => file.punch(extent)),
            ...spoiled.map((block) => file.spoil(block)),
          ]);
          this.store.checkLength(row, file.file);
        } finally {
          if (file instanceof LayerFile) this.#pages.changed(row, extentsAddedBy(request));
          row.changes += 1;
          row.changed = true;
          this.space.noteWritten(sizeBytes);
        }
      }),
    );
    const row = this.#rowOf(share, request);
    if (request.sync) await this.store.sync(row);
    // A client that flushes after each write finds its sync under way already.
    else if (row.flushesEach && row.changes === row.flushAsked + 1) this.store.sync(row).catch(ignore);
    return reply;
  }

  async flushRow(share: string, request: RowRequestTag): Promise<Reply> {
    const reply = await this.#change(request, () =>
      this.#use(share, request, (_, row) => {
        row.flushesEach = row.changes === row.flushAsked + 1;
        row.flushAsked = row.changes;
        return Promise.resolve();
      }),
    );
    await this.store.sync(this.#rowOf(share, request));
    return reply;
  }

  readRow(share: string, request: RowRequestTag & { extents: Extent[] }): Promise<ReadReply> {
    return this.#look(share, request, async (file) => {
      const reads = await Promise.all(request.extents.map((extent) => file.read(extent)));
      const absent = file instanceof LayerFile && { absent: reads.flatMap((read) => read.absent ?? []) };
      return { data: reads.map(({ data }) => data), bad: reads.flatMap(({ bad }) => bad), ...absent };
    });
  }

  async readChain(share: string, request: ChainRequest): Promise<Reply & { data: Buffer[] }> {
    const { earlier } = this.#admit(request);
    if (earlier) await earlier;
    return { run: this.#run, data: await this.#chains.read(share, request) };
  }

  coverRow(share: string, request: RowRequestTag & { extent: Extent }): Promise<Reply> {
    return this.#change(request, () =>
      this.#use(share, request, async (file, row) => {
        if (!(file instanceof LayerFile)) return;
        await file.covers.coverDurable(await file.written(request.extent)).finally(() => this.#syncChange(row));
      }),
    );
  }

  async surveyRows(share: string, request: RowRequestTag & { note: LayerNote | null }): Promise<SurveyReply> {
    const { actor, note } = request;
    const prefix = volumePrefix(share, actor.tablet);
    this.#admit(request);
    if (note) {
      this.notes.keep(prefix, note);
      const live = new Set(note.layers.map(({ id }) => id));
      const isDead = (layer: number): boolean => layer < note.next && !live.has(layer);
      await this.store.remove((name) => name.startsWith(prefix) && isDead(parseRowName(name).layer));
    }
    await this.measure();
    const rows = [...this.store.rows.values()].filter(({ name }) => name.startsWith(prefix));
    const files = rows.map(({ name, allocatedBytes }): [number, number] => [parseRowName(name).row, allocatedBytes]);
    return { run: this.#run, files, note: note ? null : this.notes.get(prefix) };
  }

  digestRow(share: string, request: RowRequestTag & { extent: Extent; deep: boolean }): Promise<DigestReply> {
    return this.#look(share, request, (file) => file.digest(request.extent, request.deep));
  }

  mapRow(share: string, request: RowRequestTag & { extent: Extent }): Promise<Reply & RowMap> {
    return this.#look(share, request, async (file, row) => {
      // A tablet asks for no blocks to learn whether the replica is there.
      if (request.extent[1] === 0) await this.store.checkHeader(row, file);
      return file.map(request.extent);
    });
  }

  /** Finds out what the files that were written really hold, and records their stamps. */
  measure(): Promise<void> {
    return this.store.measure();
  }

  /** Removes the unwanted rows, but leaves a file that is in use for the next time. Returns whether all are gone. */
  remove(unwanted: (share: string, volume: number) => boolean): Promise<boolean> {
    const isUnwanted = (name: string): boolean => {
      const { share, volume } = parseRowName(name);
      return unwanted(share, volume);
    };
    this.notes.remove(isUnwanted);
    return this.store.remove(isUnwanted);
  }

  /** The run that replies name. It also changes when a lost file is replaced, so no tablet counts on what that held. */
  get #run(): string {
    return `${this.#start}.${this.store.replaced}`;
  }

  #syncChange(row: Row): Promise<void> {
    row.changes += 1;
    row.changed = true;
    return this.store.sync(row);
  }

  /** A full disk still takes writes to blocks that it holds already. */
  async #admitNew(file: RowFile, { blocks, data, essential }: WriteRequest): Promise<void> {
    const maps = await Promise.all(
      data.map(({ length }, index) => file.written([blocks[index] ?? 0, length / BLOCK_BYTES])),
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

  /** Refuses a request that the tablet has given up on. Any other must wait for the returned order's `earlier`. */
  #admit({ actor: { tablet, generation }, dagtag, floor }: RowRequestTag): Order {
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

  async #change(request: RowRequestTag, work: () => Promise<void>): Promise<Reply> {
    this.store.requireNoFailedSync();
    const { running, earlier } = this.#admit(request);
    const done = earlier ? earlier.then(work) : work();
    running.add(done);
    try {
      await done;
    } finally {
      running.delete(done);
    }
    return { run: this.#run };
  }

  async #look<T>(
    share: string,
    request: RowRequestTag,
    work: (file: RowFile, row: Row) => Promise<T>,
  ): Promise<T & Reply> {
    const { earlier } = this.#admit(request);
    if (earlier) await earlier;
    return { run: this.#run, ...(await this.#use(share, request, work)) };
  }

  async #use<T>(share: string, request: RowRequestTag, work: (file: RowFile, row: Row) => Promise<T>): Promise<T> {
    const row = this.#rowOf(share, request);
    return this.store.use(row, (file) => work(file, row));
  }

  #rowOf(share: string, request: RowRequestTag): Row {
    const row = this.store.rows.get(nameOf(share, request));
    if (!row) throw new Fault('MISSING', `the file of row ${request.row} is not there`);
    return row;
  }
}
