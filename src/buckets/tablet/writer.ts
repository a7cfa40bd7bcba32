import type { BlobId } from '../../disk/blob-id.js';
import type { Clock } from '../../runtime/clock.js';
import { Fault } from '../../runtime/fault.js';
import { ignore, sum } from '../../runtime/tasks.js';
import { waitedTooLong } from '../../tablets/log/log-writer.js';
import type { Staged, TabletLog } from '../../tablets/log/tablet-log.js';
import type { CallContext } from '../../tablets/tablet.js';
import type { Content, Result } from '../api.js';
import { newTree } from '../index/state.js';
import type { Index } from '../index/view.js';
import { MAX_MULTIPARTS, type Outcome } from '../objects.js';
import type { BucketSettings } from '../settings.js';
import { addUsage, exceeds, noUsage, packUsage, type Usage } from '../usage.js';
import { type Decision, Draft } from './draft.js';
import { Effects } from './effects.js';
import type { BucketCommand, BucketMachine, BucketResult, Change } from './machine.js';

/** A change that waits for the log or the merger looks again this often. */
const WAIT_MS = 250;

export type BucketLog = TabletLog<BucketCommand, BucketResult, BucketMachine>;

export interface ChangeRequest {
  key: string;
  /** Left out by the tablet's own upkeep. */
  call?: CallContext;
  body?: Pick<Content, 'upload' | 'data'>;
  /** What it stores, if it makes the bucket grow. It then fails on a full disk, instead of using the reserve. */
  growth?: unknown;
  /** It gives space back in the end, so no quota refuses it. */
  frees?: (draft: Draft) => boolean;
}

export interface WriterParts {
  clock: Clock;
  log: BucketLog;
  index: Index;
  /** Whether the recent changes are too many to take more that grow. */
  isBacklogged: () => boolean;
  onRetired: (holding: string) => void;
}

export const gone = (): Fault => new Fault('GONE', 'it has been deleted');

export function resultOf(result: BucketResult): Result {
  if (result === 'closed') throw gone();
  return typeof result === 'string' ? { outcome: result } : result;
}

/**
 * Decides a bucket's changes, and logs their effects. A change is decided over all that were decided before it, logged
 * or not, and is logged in that order or not at all. So two conditional puts never both win, and no delete misses a
 * lock. A refusal is logged too, which makes it final for a request that is sent again.
 *
 * Each change concerns one key. Changes of a key take turns at deciding, since they may wait for pages, but share log
 * entries like any others. What concerns the whole bucket is checked in the same turn of the event loop as it is queued.
 */
export class BucketWriter {
  /** As they will be once all that is queued is logged. */
  #settings: BucketSettings;
  #serial: number;
  readonly #unlogged = newTree();
  /** The change that wrote each unlogged entry last. */
  readonly #writers = new Map<string, Effects>();
  readonly #unloggedUsage = noUsage();
  /** The uploads that a queued command takes or drops. */
  readonly #ending = new Set<string>();
  readonly #turns = new Map<string, Promise<unknown>>();

  constructor(private readonly parts: WriterParts) {
    ({ settings: this.#settings, serial: this.#serial } = parts.log.machine);
  }

  async change(request: ChangeRequest, decide: (draft: Draft) => Promise<Decision>): Promise<Result> {
    const { log } = this.parts;
    const { key, body, growth } = request;
    if (growth !== undefined && !log.hasSpareRoom) await log.requireRoom([key, growth]);
    const staged = await log.stage(body?.data[0]);
    const queue = (): Promise<{ logged: Promise<BucketResult> }> => this.#decide(request, decide, staged);
    const turn = this.#turns.get(key)?.then(queue, queue) ?? queue();
    this.#turns.set(key, turn);
    let logged: Promise<BucketResult>;
    try {
      ({ logged } = await turn);
    } catch (error) {
      log.giveUp(staged);
      throw error;
    } finally {
      if (this.#turns.get(key) === turn) this.#turns.delete(key);
    }
    const result = resultOf(await logged);
    await log.losses.review(key);
    return result;
  }

  /** `edit` gives the new settings, or refuses. */
  async configure(edit: (settings: BucketSettings) => BucketSettings | Outcome, call: CallContext): Promise<Outcome> {
    await this.#pace({ key: '', call });
    const command = (): BucketCommand => {
      const edited = edit(this.#settings);
      return typeof edited === 'string'
        ? this.#commandOf({ outcome: edited })
        : ['configure', (this.#settings = edited)];
    };
    return resultOf(await this.parts.log.submitDecided(command, call)).outcome;
  }

  /** Drops the chunks of an upload that will not be finished. */
  async release(upload: string, call?: CallContext): Promise<Outcome> {
    if (this.#ending.has(upload)) return 'done';
    this.#ending.add(upload);
    const logged = this.parts.log.submit(['release', upload], call);
    return resultOf(await logged.finally(() => this.#ending.delete(upload))).outcome;
  }

  /** Whether this chunk, with the others that have arrived, would pass the quota. They are all of one size. */
  hasNoRoomFor(chunkBytes: number): boolean {
    const chunks = 1 + sum([...this.parts.log.machine.uploads.values()].map(({ size }) => size));
    return this.#refusalOf({ ...noUsage(), bytes: chunks * chunkBytes }, false) !== null;
  }

  async #decide(
    request: ChangeRequest,
    decide: (draft: Draft) => Promise<Decision>,
    staged: Staged,
  ): Promise<{ logged: Promise<BucketResult> }> {
    const { clock, index, log } = this.parts;
    for (;;) {
      if (this.#mustWait(request)) await this.#pace(request);
      const draft = new Draft(index, this.#unlogged, this.#settings, clock.wallMs(), this.#serialAbove);
      const decision = await decide(draft);
      if (draft.settings !== this.#settings) continue;
      let forget = ignore;
      const command = (blob: BlobId | null): Change => {
        const [change, effects] = this.#finish(request, draft, decision, blob);
        forget = this.#remember(change, effects);
        return change;
      };
      return { logged: log.submitDecided(command, request.call, staged).finally(() => forget()) };
    }
  }

  readonly #serialAbove = (serial: number): number =>
    // By the clock if it can, so that an id is not used again after a force recovery.
    (this.#serial = Math.max(this.#serial + 1, serial + 1, 1000 * Math.floor(this.parts.clock.wallMs())));

  #mustWait({ growth }: ChangeRequest): boolean {
    return this.parts.log.isStalled || (growth !== undefined && this.parts.isBacklogged());
  }

  /** A decided change cannot be taken back, so none is decided during a pause that may outlast its client. */
  async #pace(request: ChangeRequest): Promise<void> {
    const { clock, log } = this.parts;
    while (this.#mustWait(request)) {
      if (request.call?.deadline.passed()) throw waitedTooLong();
      await log.commits.next(clock, WAIT_MS);
    }
  }

  #finish({ body, frees }: ChangeRequest, draft: Draft, decision: Decision, blob: BlobId | null): [Change, Effects] {
    const upload = body?.upload && !this.#ending.has(body.upload.id) ? body.upload.id : null;
    const blobs = upload === null ? [] : this.parts.log.machine.chunksOf(upload);
    const isWhole = blobs.length === (body?.upload?.chunks ?? 0);
    if (blob) blobs.push(blob);
    let result: Result = !isWhole
      ? { outcome: 'expired' }
      : typeof decision === 'function'
        ? decision(blobs)
        : decision;
    const refusal = result.outcome === 'done' && this.#refusalOf(draft.usage, frees?.(draft) ?? false);
    if (refusal) result = { outcome: refusal };
    const effects = result.outcome === 'done' ? draft : new Effects();
    if (effects !== draft) effects.drops.push(...blobs);
    return [this.#commandOf(result, effects, upload), effects];
  }

  #commandOf(result: Result, { writes, usage, drops } = new Effects(), upload: string | null = null): Change {
    return ['change', result, [...writes], packUsage(usage), drops, upload, this.#serial];
  }

  #refusalOf(change: Usage, frees: boolean): Outcome | null {
    const [{ quota }, { usage }] = [this.#settings, this.parts.log.machine];
    if (change.multiparts > 0 && usage.multiparts + this.#unloggedUsage.multiparts >= MAX_MULTIPARTS) return 'too-many';
    return quota && !frees && exceeds(quota, [usage, this.#unloggedUsage], change) ? 'over-quota' : null;
  }

  /** Lets later decisions see a change. Returns what to call once it is logged. */
  #remember([, , writes, usage, , upload]: Change, effects: Effects): () => void {
    for (const [name, value] of writes) {
      this.#unlogged.set(name, value);
      this.#writers.set(name, effects);
    }
    addUsage(this.#unloggedUsage, usage, 1);
    if (upload !== null) this.#ending.add(upload);
    effects.retired.forEach(this.parts.onRetired);
    return () => {
      for (const [name] of writes)
        if (this.#writers.get(name) === effects && this.#writers.delete(name)) this.#unlogged.delete(name);
      addUsage(this.#unloggedUsage, usage, -1);
      if (upload !== null) this.#ending.delete(upload);
    };
  }
}
