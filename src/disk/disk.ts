import { isDeepStrictEqual } from 'node:util';
import { messageOf, required } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { hex } from './blob-id.js';
import { BlobStore, holdsNoBlobs } from './blob-store.js';
import type { Engine } from './engine/engine.js';
import type { Usage } from './engine/space-guard.js';
import { LagNotes } from './lag-notes.js';
import type { Actor, CollectRequest, DiskService, Fence, Note } from './requests.js';
import { CURSOR, RetiredShares } from './retired-shares.js';
import type { Replicas } from './rows/replicas.js';
import type { RowRequestTag } from './rows/requests.js';
import type { RunLedger } from './runs/run-ledger.js';

const CONFIG_KEY = 'config';
const HEARD_KEY = 'heard';
const MAINTENANCE_MS = 500;

/** This disk's part in one group. */
export interface Share {
  fence: Fence;
  /** The config generation that gave the share to this disk. Each share starts empty. */
  since: number;
  /** Which part of each blob the share holds. */
  slot: number;
  /** The nodes of the group. */
  nodes: string[];
}

/** What a config means for one disk. */
export interface Adoption {
  /** Kept as it is, for the node to start from. */
  config: { id: string; epoch: { id: string } };
  /** The id of the store that this adoption was worked out for. Format 1 has none. */
  storeId?: string;
  shares: Share[];
  dataParts: number;
  syncing: boolean;
  /** The groups that are whole without any share that this disk held of them before. */
  whole: number[];
  /** The shares from before this generation are of another redundancy, and are dropped. */
  redundancySince?: number;
}

/** A share as a rescue or a retirement sees it, behind no fence. */
export interface HeldShare {
  name: string;
  group: number;
  slot: number | null;
  /** The share is from another history, so nothing may be taken from it. */
  abandoned: boolean;
  store: Pick<BlobStore, 'get' | 'range'>;
}

export interface Incompleteness {
  cause: string;
  /** Changes with each new finding, so that a refill clears only what it has covered. */
  token: string;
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
const sinceOf = (name: string): number => parseInt(name.slice(4), 16);

function blocked(tablet: number, generation: number): Fault {
  return new Fault('BLOCKED', `tablet ${tablet} is blocked up to generation ${generation}`, generation);
}

export function adoptedBy(engine: Engine): Adoption | null {
  return (engine.get(CONFIG_KEY)?.value as Adoption | undefined) ?? null;
}

/**
 * A node's store behind its fence: the blobs and volume rows of every group that it has a share in. A request to a
 * group fails with RACE unless it carries the adopted fence, and with BLOCKED if its tablet generation is blocked. A
 * change to blobs, flags or generation blocks is acknowledged or listed only once it is durable.
 *
 * `openDisk` builds it. For each new config, `ConfigKeeper` calls `adopt`, which stops the serving and stores the
 * config, and then `serve`. The disk answers `service` calls from then until the next adoption, or until it is
 * suspended or distrusted. A share that a config takes away is retired, and kept until `purge`.
 */
export class Disk {
  readonly #engine: Engine;
  readonly #lag: LagNotes;
  readonly #retired: RetiredShares;
  #groups = new Map<number, Served>();
  #adopted: Adoption | null;
  #serving: Adoption | null = null;
  #empty = true;
  #maintenanceFailure: string | null = null;

  constructor(
    runtime: Runtime,
    engine: Engine,
    readonly replicas: Replicas,
    readonly runs: RunLedger,
  ) {
    this.#engine = engine;
    this.#adopted = adoptedBy(engine);
    this.#lag = new LagNotes(engine, runs.run.id);
    this.#retired = new RetiredShares(engine, replicas);
    runs.changes.subscribe(() => this.suspend());
    startRoutine(runtime, { name: 'disk maintenance', everyMs: MAINTENANCE_MS, round: () => this.maintain() });
  }

  get adopted(): Adoption | null {
    return this.#adopted;
  }

  get serving(): boolean {
    return this.#serving !== null;
  }

  /** Why the store, though it serves, must be refilled from other copies. */
  get incomplete(): Incompleteness | null {
    const { incomplete: cause, incompleteToken: token } = this.#engine;
    return cause === null ? null : { cause, token };
  }

  get setAside(): string[] {
    return this.#engine.setAside;
  }

  /** What keeps the store from its maintenance now. */
  get troubles(): string[] {
    return [...this.#engine.troubles, ...(this.#maintenanceFailure ? [this.#maintenanceFailure] : [])];
  }

  /** A config that the node knows to be committed but could not adopt. */
  get heard(): unknown {
    return this.#engine.get(HEARD_KEY)?.value ?? null;
  }

  async remember(heard: unknown): Promise<void> {
    this.#engine.set(HEARD_KEY, heard);
    await this.#engine.durable();
  }

  /** Whether the store has never held anything of a tablet. */
  get empty(): boolean {
    try {
      this.#empty &&= holdsNoBlobs(this.#engine);
    } catch (error) {
      if (!isFault(error)) throw error;
      // Its index is being mended.
      return false;
    }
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
    this.suspend();
    // An unchanged adoption is not written again, so that a start needs no room in the journal.
    if (isDeepStrictEqual(adoption, this.#adopted)) return this.#engine.durable();
    this.#retired.update(
      (this.adopted?.shares ?? []).map(nameOf),
      new Map([...shares].map(([name, { slot }]) => [name, slot])),
      this.runs.distrust?.kind === 'diverged' || adoption.config.epoch.id !== this.#adopted?.config.epoch.id,
    );
    this.#engine.set(CONFIG_KEY, adoption);
    this.#adopted = adoption;
    this.#lag.retain((share, node) => shares.get(share)?.nodes.includes(node) ?? false);
    await this.runs.countWrite();
  }

  /** Serves the shares of the last adoption. */
  serve(): void {
    const adoption = required(this.adopted, 'adoption');
    this.#serving = adoption;
    this.#groups = new Map(
      adoption.shares.map((share) => {
        const name = nameOf(share);
        return [share.fence.group, { ...share, name, store: this.#storeOf(name, adoption) }];
      }),
    );
  }

  suspend(): void {
    this.#groups = new Map();
    this.#serving = null;
  }

  async maintain(): Promise<void> {
    try {
      for (const group of [...this.#groups.keys()]) {
        // Looked up each time, because a config may be adopted in between.
        while (this.#groups.get(group)?.store.tidy()) await this.#engine.durable();
      }
      await this.replicas.measure();
      await this.#engine.maintain();
      this.#maintenanceFailure = null;
    } catch (error) {
      this.#maintenanceFailure = `giving space back fails: ${messageOf(error)}`;
      throw error;
    }
  }

  /** The shares of a group that the disk serves or has retired. */
  sharesOf(group: number): HeldShare[] {
    const adoption = this.#serving;
    if (!adoption) return [];
    const served = this.#groups.get(group);
    return [...(served ? [served.name] : []), ...this.#retired.names.filter((name) => groupOf(name) === group)].map(
      (name) => ({
        name,
        group,
        slot: this.#retired.slotOf(name),
        abandoned: this.#retired.isAbandoned(name) || this.#isDropped(name),
        store: name === served?.name ? served.store : this.#storeOf(name, adoption),
      }),
    );
  }

  /** The retired shares that the config drops, or whose groups it calls whole without them. */
  spareShares(): HeldShare[] {
    return [...new Set(this.#retired.names.map(groupOf))]
      .flatMap((group) => this.sharesOf(group))
      .filter(({ name }) => this.#isSpare(name));
  }

  /** For a spare share whose blobs its group has been seen to hold. */
  purge(name: string): Promise<void> {
    return this.#retired.purge(name, () => this.#isSpare(name));
  }

  readonly service: DiskService = {
    put: async (request) => {
      const intact = this.runs.refilling ? await this.#admit(request).store.intactAmong(request) : undefined;
      return this.#write(request, ({ store }) => store.put(request, intact), { ids: request.ids });
    },
    get: async (request) => this.#admit(request).store.get(request.ids),
    range: (request) => this.#durably(request, ({ store }) => store.range(request.after, request.before)),
    judge: (request) => this.#durably(request, ({ store }) => request.ids.map((id) => store.judge(id))),
    collect: (request) => {
      const { keep, doNotKeep, barriers, order } = request;
      const collect = { actor: null, keep, doNotKeep, barriers, ...(order && { order }) };
      return this.#write(request, ({ store }) => ({ gap: this.#collect(store, request) }), { collect });
    },
    ping: (request) => Promise.resolve().then(() => void this.#admit(request)),
    probe: () => this.#engine.durable().then(() => ({ configId: this.#serving?.config.id ?? null })),
    refilled: async ({ token }) => {
      for (const { store } of this.#groups.values()) store.sweepAll();
      // A mended index may have dropped the config and the count of writes.
      this.#engine.set(CONFIG_KEY, this.#adopted);
      await this.runs.countWrite();
      await this.#engine.refilled(token);
    },
    discover: (request) =>
      this.#durably(request, ({ store }) => ({
        lastLogBlob: store.lastLogBlob(request.tablet),
        blockedGeneration: store.blockOf(request.tablet).generation,
      })),
    block: (request) =>
      this.#write(request, ({ store }) => {
        const { tablet, generation, issuer } = store.blockOf(request.tablet);
        const repeated = request.generation === generation && request.issuer === issuer;
        if (request.generation <= generation && !repeated) throw blocked(tablet, generation);
        store.raiseBlock(request);
      }),
    listBlocks: (request) => this.#durably(request, ({ store }) => store.listBlocks(request.after)),
    mergeBlocks: (request) =>
      this.#write(request, ({ store }) => request.blocks.forEach((block) => store.raiseBlock(block))),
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
    readChain: (request) => this.#onReplica(request, (share) => this.replicas.readChain(share, request)),
    coverRow: (request) => this.#onReplica(request, (share) => this.replicas.coverRow(share, request)),
    surveyRows: (request) => this.#onReplica(request, (share) => this.replicas.surveyRows(share, request)),
    note: (request) => this.#write(request, () => undefined, request.note),
    readNotes: (request) => this.#durably(request, ({ name }) => this.#lag.read(name, request.node)),
    clearNotes: (request) => this.#durably(request, ({ name }) => this.#lag.clear(name, request.node, request.version)),
  };

  #storeOf(name: string, { dataParts, syncing }: Adoption): BlobStore {
    const lateKeeps = (): boolean => syncing || this.runs.refilling || this.#engine.incomplete !== null;
    return new BlobStore(this.#engine, name, { dataParts, era: this.runs.era, lateKeeps });
  }

  #isSpare(name: string): boolean {
    const needless = this.#isDropped(name) || Boolean(this.#serving?.whole.includes(groupOf(name)));
    return needless && this.#retired.names.includes(name);
  }

  #isDropped(name: string): boolean {
    return sinceOf(name) < (this.#serving?.redundancySince ?? 0);
  }

  /**
   * A tablet vouches for a group's only disk, since nothing is acknowledged without that. A gap there proves that the
   * store has lost writes, so its barriers wait for a refill, and it calls no blob garbage that merely lacks its Keep.
   */
  #collect(store: BlobStore, request: CollectRequest): boolean {
    const { actor, vouched, order } = request;
    const suspect = actor && vouched && order && !this.#serving?.syncing && store.missesCollects(order);
    if (!suspect) return store.collect(request);
    if (this.#engine.incomplete === null) this.#engine.markIncomplete('it has missed writes that it acknowledged');
    return store.collect({ ...request, vouched: false });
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

  /**
   * A generation block needs only a majority of disks and may have missed this one. So a generation's first request to
   * a replica here blocks the earlier generations.
   */
  async #onReplica<T>(request: RowRequestTag & { fence: Fence }, work: (share: string) => Promise<T>): Promise<T> {
    const { name, store } = this.#admit(request);
    const { tablet, generation } = request.actor;
    if (store.blockOf(tablet).generation >= generation - 1) return work(name);
    store.raiseBlock({ tablet, generation: generation - 1, issuer: '' });
    return (await Promise.all([work(name), this.runs.countWrite()]))[0];
  }

  async #durably<T>(request: Request, work: (served: Served) => T): Promise<T> {
    const result = work(this.#admit(request));
    await this.#engine.durable();
    return result;
  }

  async #write<T>(request: Request, work: (served: Served) => T, note: Note = {}): Promise<T> {
    const served = this.#admit(request);
    const result = work(served);
    if (request.missed) this.#lag.note(served.name, request.missed, note);
    await this.runs.countWrite();
    return result;
  }
}
