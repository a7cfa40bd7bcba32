import { Fault } from '../runtime/fault.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { END, hex } from './blob-id.js';
import { BLOB_KINDS, BlobStore, holdsNoBlobs } from './blob-store.js';
import type { Engine } from './engine/engine.js';
import type { Usage } from './engine/space-guard.js';
import { LagBook } from './lag-book.js';
import { type Actor, type DiskService, type Fence, MAX_IDS, type Note } from './requests.js';
import type { Replicas } from './volumes/replicas.js';
import type { Stamp } from './volumes/requests.js';

const CONFIG_KEY = 'config';
const HEARD_KEY = 'heard';
/** The shares that the disk has held and no longer serves. */
const RETIRED_KEY = 'left';
const CURSOR = 'u';
const MAINTENANCE_MS = 500;

/** This disk's part in one group. */
export interface Share {
  fence: Fence;
  /** The generation that gave it to this disk. Each share starts empty. */
  since: number;
  /** The nodes of the group. */
  nodes: string[];
}

/** What a config means for one disk. */
export interface Adoption {
  /** Kept as it is, for the node to start from. */
  config: { id: string };
  shares: Share[];
  dataParts: number;
  syncing: boolean;
  /** The groups that are whole without any share that this disk held of them before. */
  whole: number[];
}

interface Served extends Share {
  name: string;
  store: BlobStore;
}

interface Request {
  fence: Fence;
  actor?: Actor;
  missed?: string[];
}

const nameOf = ({ fence, since }: Share): string => hex(fence.group, 4) + hex(since, 8);
const groupOf = (name: string): number => parseInt(name.slice(0, 4), 16);

function blocked(tablet: number, generation: number): Fault {
  return new Fault('BLOCKED', `tablet ${tablet} is blocked up to generation ${generation}`, generation);
}

/** A node's store behind its fence. Nothing is answered before what it says or saw is durable. */
export class Disk {
  readonly #engine: Engine;
  readonly #lag: LagBook;
  #groups = new Map<number, Served>();
  #serving: Adoption | null = null;
  #empty = true;

  constructor(
    runtime: Runtime,
    engine: Engine,
    readonly replicas: Replicas,
  ) {
    this.#engine = engine;
    this.#lag = new LagBook(engine, runtime.random.id());
    startRoutine(runtime, { name: 'disk maintenance', everyMs: MAINTENANCE_MS, round: () => this.maintain() });
    const { adopted } = this;
    if (adopted) this.#serve(adopted);
  }

  get adopted(): Adoption | null {
    return (this.#engine.get(CONFIG_KEY)?.value as Adoption | undefined) ?? null;
  }

  /** A config that the node knows to be committed but could not adopt. */
  get heard(): unknown {
    return this.#engine.get(HEARD_KEY)?.value ?? null;
  }

  async remember(heard: unknown): Promise<void> {
    this.#engine.set(HEARD_KEY, heard);
    await this.#engine.durable();
  }

  /** Whether it has never held anything of a tablet. */
  get empty(): boolean {
    this.#empty &&= holdsNoBlobs(this.#engine);
    return this.#empty;
  }

  get usage(): Usage {
    return this.#engine.space.usage;
  }

  /** The nodes that have missed a write which this disk took. */
  get lagging(): string[] {
    return this.#lag.marked;
  }

  /** Whatever was accepted under the old fence is durable, and visible to a scan, before the new fence holds. */
  async adopt(adoption: Adoption): Promise<void> {
    const shares = new Map(adoption.shares.map((share) => [nameOf(share), share]));
    const held = new Set([...this.#retired(), ...(this.adopted?.shares ?? []).map(nameOf)]);
    this.#groups = new Map();
    this.#serving = null;
    this.#engine.set(CONFIG_KEY, adoption);
    this.#engine.set(
      RETIRED_KEY,
      [...held].filter((name) => !shares.has(name)),
    );
    this.#lag.retain((share, node) => shares.get(share)?.nodes.includes(node) ?? false);
    await this.#engine.durable();
    this.#serve(adoption);
  }

  async maintain(): Promise<void> {
    for (const group of [...this.#groups.keys()]) {
      // Looked up each time, because a config may be adopted in between.
      while (this.#groups.get(group)?.store.tidy()) await this.#engine.durable();
    }
    const isSpare = (share: string): boolean => Boolean(this.#serving?.whole.includes(groupOf(share)));
    // One that is retired meanwhile waits for the next round, or its volumes' files would be left behind.
    const due = this.#retired().filter(isSpare);
    const needless = (share: string): boolean => due.includes(share) && isSpare(share);
    if (due.length > 0 && (await this.replicas.remove(needless)))
      while (this.#purge(needless)) await this.#engine.durable();
    await this.replicas.measure();
    await this.#engine.maintain();
  }

  readonly service: DiskService = {
    put: (request) => this.#durably(request, ({ store }) => store.put(request), { ids: request.ids }),
    get: async (request) => this.#admit(request).store.get(request.ids),
    range: (request) => this.#durably(request, ({ store }) => store.range(request.after, request.before)),
    judge: (request) => this.#durably(request, ({ store }) => request.ids.map((id) => store.judge(id))),
    collect: (request) => {
      const { keep, doNotKeep, barriers, order } = request;
      const collect = { actor: null, keep, doNotKeep, barriers, ...(order && { order }) };
      return this.#durably(request, ({ store }) => ({ gap: store.collect(request) }), { collect });
    },
    ping: (request) => Promise.resolve().then(() => void this.#admit(request)),
    probe: () => this.#engine.durable().then(() => ({ configId: this.#serving?.config.id ?? null })),
    discover: (request) =>
      this.#durably(request, ({ store }) => ({
        lastLogBlob: store.lastLogBlob(request.tablet),
        blockedGeneration: store.blockOf(request.tablet).generation,
      })),
    block: (request) =>
      this.#durably(request, ({ store }) => {
        const { tablet, generation, issuer } = store.blockOf(request.tablet);
        const repeated = request.generation === generation && request.issuer === issuer;
        if (request.generation <= generation && !repeated) throw blocked(tablet, generation);
        store.raiseBlock(request);
      }),
    listBlocks: (request) => this.#durably(request, ({ store }) => store.listBlocks(request.after)),
    mergeBlocks: (request) =>
      this.#durably(request, ({ store }) => request.blocks.forEach((block) => store.raiseBlock(block))),
    listBarriers: (request) => this.#durably(request, ({ store }) => store.listBarriers(request.after)),
    barrierOf: (request) => this.#durably(request, ({ store }) => store.barrierOf(request.channel)),
    loadCursor: (request) =>
      this.#durably(request, ({ name }) => {
        const saved = this.#engine.get(CURSOR + name + request.kind)?.value as
          { job: string; cursor: unknown } | undefined;
        return saved?.job === request.job ? saved.cursor : null;
      }),
    saveCursor: ({ fence, kind, job, cursor }) =>
      this.#durably({ fence }, ({ name }) => this.#engine.set(CURSOR + name + kind, { job, cursor })),
    createRow: (request) => this.#onReplica(request, (share) => this.replicas.createRow(share, request)),
    writeRow: (request) => this.#onReplica(request, (share) => this.replicas.writeRow(share, request)),
    flushRow: (request) => this.#onReplica(request, (share) => this.replicas.flushRow(share, request)),
    readRow: (request) => this.#onReplica(request, (share) => this.replicas.readRow(share, request)),
    digestRow: (request) => this.#onReplica(request, (share) => this.replicas.digestRow(share, request)),
    mapRow: (request) => this.#onReplica(request, (share) => this.replicas.mapRow(share, request)),
    note: (request) => this.#durably(request, () => undefined, request.note),
    readNotes: (request) => this.#durably(request, ({ name }) => this.#lag.read(name, request.node)),
    clearNotes: (request) => this.#durably(request, ({ name }) => this.#lag.clear(name, request.node, request.version)),
  };

  #serve(adoption: Adoption): void {
    const { shares, dataParts, syncing } = adoption;
    this.#serving = adoption;
    this.#groups = new Map(
      shares.map((share) => {
        const name = nameOf(share);
        return [share.fence.group, { ...share, name, store: new BlobStore(this.#engine, name, dataParts, syncing) }];
      }),
    );
  }

  #retired(): string[] {
    return (this.#engine.get(RETIRED_KEY)?.value as string[] | undefined) ?? [];
  }

  /** Removes some of a retired share, and returns whether there was one that its group can do without. */
  #purge(needless: (share: string) => boolean): boolean {
    const retired = this.#retired();
    const name = retired.find(needless);
    if (name === undefined) return false;
    for (const kind of [CURSOR, ...BLOB_KINDS]) {
      const entries = this.#engine.scan(kind + name, kind + name + END, MAX_IDS);
      for (const [key] of entries) this.#engine.remove(key);
      if (entries.length === MAX_IDS) return true;
    }
    this.#engine.set(
      RETIRED_KEY,
      retired.filter((share) => share !== name),
    );
    return true;
  }

  #admit({ fence, actor }: Request): Served {
    const served = this.#groups.get(fence.group);
    if (
      served?.fence.ppGeneration !== fence.ppGeneration ||
      served.fence.mode !== fence.mode ||
      served.fence.submode !== fence.submode
    ) {
      const held = served ? `is at PPGeneration ${served.fence.ppGeneration}` : 'is not served here';
      throw new Fault('RACE', `group ${fence.group} ${held}, and the request has ${fence.ppGeneration}`);
    }
    if (actor) {
      const { generation } = served.store.blockOf(actor.tablet);
      if (actor.generation <= generation) throw blocked(actor.tablet, generation);
    }
    return served;
  }

  /** A block needs only a majority, so a generation's first request to a replica blocks the earlier ones there. */
  async #onReplica<T>(request: Stamp & { fence: Fence }, work: (share: string) => Promise<T>): Promise<T> {
    const { name, store } = this.#admit(request);
    const { tablet, generation } = request.actor;
    if (store.blockOf(tablet).generation >= generation - 1) return work(name);
    store.raiseBlock({ tablet, generation: generation - 1, issuer: '' });
    return (await Promise.all([work(name), this.#engine.durable()]))[0];
  }

  async #durably<T>(request: Request, work: (served: Served) => T, note: Note = {}): Promise<T> {
    const served = this.#admit(request);
    const result = work(served);
    if (request.missed) this.#lag.note(served.name, request.missed, note);
    await this.#engine.durable();
    return result;
  }
}
