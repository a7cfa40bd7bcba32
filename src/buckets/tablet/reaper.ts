import type { Settings } from '../../config/settings.js';
import type { BlobId } from '../../disk/blob-id.js';
import type { Clock } from '../../runtime/clock.js';
import { mapLimited } from '../../runtime/tasks.js';
import { HOLD_EVERY_MS, type Result } from '../api.js';
import { decode, garbageName, KIND, listIn, listStart } from '../entries.js';
import { DELETED, type Pair } from '../index/page.js';
import { ifLost } from '../index/pages.js';
import { type Index, PAST } from '../index/view.js';
import type { Garbage } from '../objects.js';
import type { Draft } from './draft.js';
import { manifestOf } from './lists.js';
import type { BucketMachine } from './machine.js';

/** How long a replaced object stays after a download last held it. A lapse cuts the download, and harms no data. */
const DOWNLOAD_GRACE_MS = 5000;
/** So much garbage is known by name. The rest is searched for. */
const MAX_QUEUED = 4096;
/** One change frees at most so many pages of blob ids, and so many parts. */
const [STEP_PAGES, STEP_PARTS] = [64, 1024];
const AT_ONCE = 64;

export interface Freeing {
  upload(id: string): Promise<unknown>;
  garbage(holding: string, garbage: Garbage): Promise<unknown>;
}

/** Frees some of a piece of garbage, and its entry with the last. `seen` is what it was when it was found due. */
export async function reap(draft: Draft, holding: string, seen: Garbage): Promise<Result> {
  const value = await draft.get(garbageName(holding));
  if (value === undefined) return { outcome: 'done' };
  const { key, blobs, list, spare } = decode<Garbage>(value);
  // Spare parts are due at once, but their object may have joined them since.
  if (seen.spare && !spare) return { outcome: 'done' };
  draft.drops.push(...blobs);
  if (list !== undefined) {
    const kept = new Set(spare ? [0, ...(await manifestOf(draft, key, list)).map(([number]) => number)] : []);
    const isSpare = ([name]: Pair): boolean => !kept.has(listIn(name).number);
    for (const [kind, most] of [
      [KIND.blobs, STEP_PAGES],
      [KIND.part, STEP_PARTS],
    ] as const) {
      const start = listStart(kind, key, list);
      const pairs = await draft.scan(start, start + PAST, most, isSpare);
      for (const [name, ids] of pairs) {
        draft.remove(name);
        if (kind === KIND.blobs) draft.drops.push(...decode<BlobId[]>(ids));
      }
      if (pairs.length === most) return { outcome: 'done' };
    }
  }
  draft.remove(garbageName(holding));
  return { outcome: 'done' };
}

/** Frees the uploads and the replaced objects that nobody holds any more. Holds are not logged: holders repeat them. */
export class Reaper {
  /** When each holding lapses, for a download. */
  readonly #heldUntilMs = new Map<string, number>();
  readonly #startedMs: number;
  readonly #queued = new Map<string, Garbage>();

  constructor(
    private readonly clock: Clock,
    private readonly machine: BucketMachine,
    private readonly index: Index,
    private readonly settings: Settings,
  ) {
    this.#startedMs = clock.monotonicMs();
    machine.watchers.add((name, value) => {
      if (name.startsWith(KIND.garbage)) this.#note(name, value);
    });
  }

  hold(holding: string, forMs = DOWNLOAD_GRACE_MS): void {
    this.#heldUntilMs.set(holding, Math.max(this.#heldUntilMs.get(holding) ?? 0, this.clock.monotonicMs() + forMs));
  }

  /** A download that has just found the object may not have said so yet. */
  retire(holding: string): void {
    this.hold(holding, HOLD_EVERY_MS / 4);
  }

  async round(freeing: Freeing): Promise<void> {
    const { machine } = this;
    await Promise.all([...machine.uploads.keys()].filter((id) => this.#hasLapsed(id)).map((id) => freeing.upload(id)));
    for (const holding of this.#heldUntilMs.keys()) if (this.#hasLapsed(holding)) this.#heldUntilMs.delete(holding);
    for (let isBusy = true; isBusy && !machine.closed;) {
      if (machine.usage.garbage > this.#queued.size && this.#queued.size < MAX_QUEUED / 2) await this.#search();
      const due = [...this.#queued].filter(([holding, { spare }]) => spare ?? this.#hasLapsed(holding));
      const freed = await mapLimited(due, AT_ONCE, ([holding, garbage]) =>
        freeing.garbage(holding, garbage).then(() => true, ifLost(false)),
      );
      isBusy = freed.includes(true);
    }
  }

  #hasLapsed(holding: string): boolean {
    const untilMs = Math.max(this.#heldUntilMs.get(holding) ?? 0, this.#startedMs + DOWNLOAD_GRACE_MS);
    const longerMs = this.machine.uploads.has(holding) ? this.settings.uploadExpiry - DOWNLOAD_GRACE_MS : 0;
    return this.clock.monotonicMs() > untilMs + longerMs;
  }

  #note(name: string, value: string): void {
    const holding = name.slice(KIND.garbage.length);
    if (value === DELETED) this.#queued.delete(holding);
    else if (this.#queued.size < MAX_QUEUED || this.#queued.has(holding))
      this.#queued.set(holding, decode<Garbage>(value));
  }

  async #search(): Promise<void> {
    const names = await this.index.read(async (view) => {
      const cursor = view.scan(KIND.garbage, KIND.garbage + PAST, { onLost: () => undefined });
      const found: string[] = [];
      while (found.length < MAX_QUEUED && (await cursor.nextLive())) found.push(cursor.key);
      return found;
    });
    // What changes meanwhile is noted anyway, and must not be undone by an older value.
    for (const name of names) {
      const value = this.#queued.has(name.slice(KIND.garbage.length))
        ? undefined
        : await this.index.get(name).catch(ifLost(undefined));
      if (value !== undefined && !this.#queued.has(name.slice(KIND.garbage.length))) this.#note(name, value);
    }
  }
}
