import type { BlobId } from '../disk/blob-id.js';
import {
  type Barrier,
  type BlobFacts,
  type GenerationBlock,
  type CollectRequest,
  type CursorName,
  type DiskOperations,
  type Page,
  type PutRequest,
} from '../disk/requests.js';
import type { Scheme } from '../piles/redundancy.js';
import { required } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Member } from './members.js';
import { mergeBlocks, mergePages } from './merge.js';
import { splitBlob } from './parts.js';

const actor = null;

/** The disks of one group that a copy job fills. There is no quorum here: each step must reach all of them. */
export class Target {
  constructor(
    readonly scheme: Scheme,
    readonly members: Member[],
  ) {}

  /** The blobs that any of the disks holds. */
  async range(after: string, before: string): Promise<Page<BlobId>> {
    return mergePages(
      await this.#each((disk) => disk.range({ actor, after, before })),
      ({ id }) => id,
      ([{ id }]) => id,
    );
  }

  /** A blob counts as stored, or as kept, only if all of the disks say so. */
  async judge(ids: BlobId[]): Promise<BlobFacts[]> {
    const answers = await this.#each((disk) => disk.judge({ actor, ids }));
    const all = (index: number, field: 'stored' | 'keep'): boolean =>
      answers.every((verdicts) => verdicts[index]?.[field]);
    return ids.map((id, index) => ({ id, stored: all(index, 'stored'), keep: all(index, 'keep') }));
  }

  /** Returns the blobs that were garbage on arrival. */
  async put(request: Pick<PutRequest, 'ids' | 'data' | 'keep' | 'mend' | 'essential'>): Promise<BlobId[]> {
    const parts = request.data.map((blob) => splitBlob(this.scheme, blob));
    const results = await this.#each((disk, slot) =>
      disk.put({ ...request, actor, data: parts.map((ofBlob) => required(ofBlob[slot], 'part')) }),
    );
    return [...new Set(results.flatMap(({ discarded }) => discarded))];
  }

  async collect(request: Partial<CollectRequest>): Promise<void> {
    await this.#each((disk) => disk.collect({ actor, keep: [], doNotKeep: [], barriers: [], ...request }));
  }

  async listBlocks(request: { after: string }): Promise<Page<GenerationBlock>> {
    return mergeBlocks(await this.#each((disk) => disk.listBlocks(request)));
  }

  async mergeBlocks(request: { blocks: GenerationBlock[] }): Promise<void> {
    await this.#each((disk) => disk.mergeBlocks(request));
  }

  /** The channels in which a gap holds a barrier back on any of the disks. */
  async listGaps(after: string): Promise<Page<Barrier>> {
    const pages = await this.#each((disk) => disk.listBarriers({ after }));
    const { items, next } = mergePages(
      pages,
      ({ channel }) => channel,
      (barriers) => barriers.filter(({ waiting }) => waiting).slice(0, 1),
    );
    return { items: items.flat(), next };
  }

  /** A job's disks only ever become fewer, so what one of them has saved holds for all. */
  async loadCursor(job: string): Promise<unknown> {
    return (await this.#each((disk) => disk.loadCursor(cursorName(job))))[0];
  }

  async saveCursor(job: string, cursor: unknown): Promise<void> {
    await this.#each((disk) => disk.saveCursor({ ...cursorName(job), cursor }));
  }

  #each<T>(call: (disk: DiskOperations, slot: number) => Promise<T>): Promise<T[]> {
    return Promise.all(
      this.members.map(({ disk, slot, node }) =>
        call(disk, slot).catch((error: unknown) => {
          throw isFault(error, 'NO_SPACE') ? new Fault(error.code, `on node ${node}, ${error.message}`) : error;
        }),
      ),
    );
  }
}

const cursorName = (job: string): CursorName => ({ kind: 'copy', job });
