import { Fault } from '../runtime/fault.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { hex } from './blob-id.js';
import { BlobStore, holdsNoBlobs } from './blob-store.js';
import type { Engine } from './engine/engine.js';
import type { Usage } from './engine/space-guard.js';
import type { Actor, DiskService, Fence } from './requests.js';

const CONFIG_KEY = 'config';
const HEARD_KEY = 'heard';
const MAINTENANCE_MS = 500;

/** What a config means for one disk. */
export interface Adoption {
  /** Kept as it is, for the node to start from. */
  config: unknown;
  fences: Fence[];
  syncing: boolean;
}

interface Served {
  fence: Fence;
  store: BlobStore;
}

function blocked(tablet: number, generation: number): Fault {
  return new Fault('BLOCKED', `tablet ${tablet} is blocked up to generation ${generation}`, generation);
}

/** A node's store behind its fence. Nothing is answered before what it says or saw is durable. */
export class Disk {
  readonly #engine: Engine;
  #groups = new Map<number, Served>();
  #empty = true;

  constructor(runtime: Runtime, engine: Engine) {
    this.#engine = engine;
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

  /** Whatever was accepted under the old fence is durable, and visible to a scan, before the new fence holds. */
  async adopt(adoption: Adoption): Promise<void> {
    this.#groups = new Map();
    this.#engine.set(CONFIG_KEY, adoption);
    await this.#engine.durable();
    this.#serve(adoption);
  }

  async maintain(): Promise<void> {
    for (const group of [...this.#groups.keys()]) {
      // Looked up each time, because a config may be adopted in between.
      while (this.#groups.get(group)?.store.tidy()) await this.#engine.durable();
    }
    await this.#engine.maintain();
  }

  readonly service: DiskService = {
    put: (request) => this.#durably(request, (store) => store.put(request)),
    get: async (request) => this.#admit(request).get(request.ids),
    range: (request) => this.#durably(request, (store) => store.range(request.after, request.before)),
    judge: (request) => this.#durably(request, (store) => request.ids.map((id) => store.judge(id))),
    collect: (request) => this.#durably(request, (store) => store.collect(request)),
    ping: (request) => Promise.resolve().then(() => void this.#admit(request)),
    discover: (request) =>
      this.#durably(request, (store) => ({
        lastLogBlob: store.lastLogBlob(request.tablet),
        blockedGeneration: store.blockOf(request.tablet).generation,
      })),
    block: (request) =>
      this.#durably(request, (store) => {
        const { tablet, generation, issuer } = store.blockOf(request.tablet);
        const repeated = request.generation === generation && request.issuer === issuer;
        if (request.generation <= generation && !repeated) throw blocked(tablet, generation);
        store.raiseBlock(request);
      }),
    listBlocks: (request) => this.#durably(request, (store) => store.listBlocks(request.after)),
    mergeBlocks: (request) =>
      this.#durably(request, (store) => request.blocks.forEach((block) => store.raiseBlock(block))),
    listBarriers: (request) => this.#durably(request, (store) => store.listBarriers(request.after)),
    loadCursor: (request) =>
      this.#durably(request, () => {
        const saved = this.#engine.get(cursorKey(request.fence))?.value as { job: string; cursor: unknown } | undefined;
        return saved?.job === request.job ? saved.cursor : null;
      }),
    saveCursor: ({ fence, job, cursor }) =>
      this.#durably({ fence }, () => this.#engine.set(cursorKey(fence), { job, cursor })),
  };

  #serve({ fences, syncing }: Adoption): void {
    this.#groups = new Map(
      fences.map((fence) => [fence.group, { fence, store: new BlobStore(this.#engine, fence.group, syncing) }]),
    );
  }

  #admit({ fence, actor }: { fence: Fence; actor?: Actor }): BlobStore {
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
    return served.store;
  }

  async #durably<T>(request: { fence: Fence; actor?: Actor }, work: (store: BlobStore) => T): Promise<T> {
    const result = work(this.#admit(request));
    await this.#engine.durable();
    return result;
  }
}

function cursorKey({ group }: Fence): string {
  return `u${hex(group, 4)}`;
}
