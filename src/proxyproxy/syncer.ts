import type { Cursor, Pass, Stream } from '../copy/copy-job.js';
import { type BlobId, blobSize, describeBlob, END } from '../disk/blob-id.js';
import type { BlobFacts, Page } from '../disk/requests.js';
import { pileOf } from '../distconf/config.js';
import type { Group } from '../groups/group.js';
import type { Submode } from '../piles/states.js';
import { Fault } from '../runtime/fault.js';
import { pipelined, sum } from '../runtime/tasks.js';
import { blobBatches } from './proxy-proxy.js';
import type { Bridge } from './round.js';
import { viewOf } from './view.js';

/** With the batch size, this bounds the memory of one group's copy. */
const BATCHES_IN_FLIGHT = 2;
const actor = null;

export interface Stage {
  pile: string;
  syncId: string;
  submode: Submode;
}

interface Ends {
  source: Group;
  /** The other in-sync piles, for a blob that is corrupt at the source. */
  fallbacks: Group[];
  target: Group;
}

async function* pagesOf<T>(after: string, list: (after: string) => Promise<Page<T>>): AsyncGenerator<Page<T>> {
  for (let next: string | null = after; next !== null;) {
    const page: Page<T> = await list(next);
    yield page;
    next = page.next;
  }
}

function eachPage<T>(list: (after: string) => Promise<Page<T>>, handle: (items: T[]) => Promise<void>): Pass {
  return async function* (after) {
    for await (const { items, next } of pagesOf(after, list)) {
      if (items.length > 0) await handle(items);
      yield next ?? END;
    }
  };
}

const idsOf = (items: BlobFacts[]): BlobId[] => items.map(({ id }) => id);

/**
 * One stage of one group's sync. Every request carries the stage's fence, so a scan sees a disk only after that has
 * adopted the stage: what is written later reaches the target as live traffic.
 */
export class GroupSync implements Stream {
  readonly passes: Pass[];
  readonly #job: string;

  constructor(
    private readonly bridge: Bridge,
    private readonly groupId: number,
    private readonly stage: Stage,
  ) {
    this.#job = `${stage.syncId}/${stage.submode}`;
    this.passes = {
      WRITE_KEEP: [this.#blocks('target', 'source'), this.#blocks('source', 'target'), this.#keeps()],
      WRITE_KEEP_BARRIER_DONOTKEEP: [this.#barriers(), this.#doNotKeeps()],
      WRITE_KEEP_BARRIER_DONOTKEEP_DATA: [
        (after: string, copied: (sizeBytes: number) => void) => this.#data(after, copied),
      ],
    }[stage.submode];
  }

  async loadCursor(): Promise<Cursor | null> {
    return (await this.#ends().target.loadCursor({ job: this.#job })) as Cursor | null;
  }

  async saveCursor(cursor: Cursor): Promise<void> {
    await this.#ends().target.saveCursor({ job: this.#job, cursor });
  }

  async *measure({ pass, after }: Cursor): AsyncGenerator<number> {
    if (this.stage.submode !== 'WRITE_KEEP_BARRIER_DONOTKEEP_DATA' || pass > 0) return;
    for await (const { items } of pagesOf(after, this.#listing('source'))) {
      yield sum(idsOf(await this.#missing(items)).map(blobSize));
    }
  }

  #ends(): Ends {
    const { bridge, stage } = this;
    const view = viewOf(bridge.config(), this.groupId, bridge.pile, bridge.rpc, 'bulk');
    const [source, ...fallbacks] = view.inSync.map(({ group }) => group);
    const target = view.syncing.find(({ pile, submode }) => pile === stage.pile && submode === stage.submode);
    if (source && target && pileOf(view.config, stage.pile).syncId === stage.syncId)
      return { source, fallbacks, target: target.group };
    throw new Fault('STOPPED', 'the stage is over');
  }

  #listing(end: 'source' | 'target'): (after: string) => Promise<Page<BlobFacts>> {
    return (after) => this.#ends()[end].range({ actor, after, before: END });
  }

  #blocks(from: 'source' | 'target', to: 'source' | 'target'): Pass {
    return eachPage(
      (after) => this.#ends()[from].listBlocks({ after }),
      async (blocks) => {
        const ends = this.#ends();
        const groups = to === 'source' ? [ends.source, ...ends.fallbacks] : [ends.target];
        await Promise.all(groups.map((group) => group.mergeBlocks({ blocks })));
      },
    );
  }

  #keeps(): Pass {
    return eachPage(this.#listing('source'), (items) =>
      this.#ends().target.collect({
        actor,
        keep: idsOf(items.filter(({ keep }) => keep)),
        doNotKeep: [],
        barriers: [],
      }),
    );
  }

  #barriers(): Pass {
    return eachPage(
      (after) => this.#ends().source.listBarriers({ after }),
      (barriers) => this.#ends().target.collect({ actor, keep: [], doNotKeep: [], barriers }),
    );
  }

  /** DoNotKeep cannot be undone, so it needs the source's word on each blob, now. Absence from a scan is not that. */
  #doNotKeeps(): Pass {
    return eachPage(this.#listing('target'), async (items) => {
      const verdicts = await this.#ends().source.judge({ actor, ids: idsOf(items) });
      const doNotKeep = idsOf(verdicts.filter(({ doomed }) => doomed));
      await this.#ends().target.collect({ actor, keep: [], doNotKeep, barriers: [] });
    });
  }

  async *#data(after: string, copied: (sizeBytes: number) => void): AsyncGenerator<string> {
    for await (const { items, next } of pagesOf(after, this.#listing('source'))) {
      const missing = await this.#missing(items);
      const kept = new Set(idsOf(missing.filter(({ keep }) => keep)));
      yield* pipelined(blobBatches(idsOf(missing)), BATCHES_IN_FLIGHT, async (ids) => {
        copied(await this.#copy(ids, kept));
        return ids.at(-1) ?? after;
      });
      yield next ?? END;
    }
  }

  async #missing(items: BlobFacts[]): Promise<BlobFacts[]> {
    const stored = items.filter((item) => item.stored);
    const atTarget = await this.#ends().target.judge({ actor, ids: idsOf(stored) });
    return stored.filter((_, index) => !atTarget[index]?.stored);
  }

  async #copy(wanted: BlobId[], kept: Set<BlobId>): Promise<number> {
    const { source, fallbacks, target } = this.#ends();
    const read = await source.get({ actor, ids: wanted });
    const { ids, data } = read;
    for (const id of read.corrupt) {
      const copies = await Promise.all(fallbacks.map((group) => group.get({ actor, ids: [id] })));
      const [sound] = copies.flatMap((copy) => copy.data);
      if (!sound) throw new Fault('CORRUPT', `every copy of blob ${describeBlob(id)} fails its checksum`);
      ids.push(id);
      data.push(sound);
    }
    const { discarded } = await target.put({ actor, ids, data, keep: ids.filter((id) => kept.has(id)) });
    if (discarded.length > 0) {
      // A collect has reached the target and not yet the source. Only once it has is it known what the blob is.
      const undecided = (await source.judge({ actor, ids: discarded })).find(({ doomed }) => !doomed);
      if (undecided) throw new Fault('RACE', `blob ${describeBlob(undecided.id)} waits for its tablet's next collect`);
    }
    return sum(ids.map(blobSize));
  }
}
