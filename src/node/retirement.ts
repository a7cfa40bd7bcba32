import { pagesOf } from '../copy/passes.js';
import { END } from '../disk/blob-id.js';
import type { Disk, HeldShare } from '../disk/disk.js';
import { blobBatches } from '../disk/requests.js';
import { type Bridge, followView } from '../proxyproxy/view.js';
import { Deadline } from '../runtime/clock.js';
import { required } from '../runtime/errors.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';

const REVIEW_MS = 500;
/** How long a share that holds a last copy rests before it is looked at again. */
const REST_MS = 30_000;
const actor = null;

/** Purges the shares that a disk no longer serves, each only once its group is seen to hold all its live blobs. */
export class Retirement {
  readonly #kept = new Map<string, { group: number; rest: Deadline }>();

  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    private readonly disk: Disk,
  ) {
    startRoutine(runtime, { name: 'purging retired shares', everyMs: REVIEW_MS, round: () => this.#review() });
  }

  get troubles(): string[] {
    return [...new Set([...this.#kept.values()].map(({ group }) => group))].map(
      (group) =>
        `its old share of group ${group} holds blobs that the group has lost; run "pilebridge verify --repair"`,
    );
  }

  async #review(): Promise<void> {
    const spare = this.disk.spareShares();
    for (const name of this.#kept.keys()) if (!spare.some((share) => share.name === name)) this.#kept.delete(name);
    for (const share of spare.filter(({ name }) => this.#kept.get(name)?.rest.passed() ?? true)) {
      if (!share.abandoned && (await this.#holdsLastCopy(share)))
        this.#kept.set(share.name, { group: share.group, rest: new Deadline(this.runtime.clock, REST_MS) });
      else await this.disk.purge(share.name);
    }
  }

  /** A repair leaves out what it could not read, so a blob that some disk lacks is read to make sure. */
  async #holdsLastCopy({ group: groupId, store }: HeldShare): Promise<boolean> {
    const view = followView(this.bridge, groupId, 'bulk');
    for await (const { items } of pagesOf('', (after) => Promise.resolve(store.range(after, END)))) {
      const { group } = required(view().inSync[0], 'pile in sync');
      const held = items.filter(({ stored }) => stored);
      const verdicts = held.length > 0 ? await group.judge({ actor, ids: held.map(({ id }) => id) }) : [];
      const doubtful = verdicts
        .filter(({ stored, keep, partial, doomed }, index) => !doomed && (stored ? partial : keep || held[index]?.keep))
        .map(({ id }) => id);
      for (const batch of blobBatches(doubtful)) {
        const { ids: readable } = await group.get({ actor, ids: batch });
        const { ids: own } = await store.get(batch.filter((id) => !readable.includes(id)));
        if (own.length > 0 && (await group.judge({ actor, ids: own })).some(({ doomed }) => !doomed)) return true;
      }
    }
    return false;
  }
}
