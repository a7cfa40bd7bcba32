import { type Clock, Deadline, sleep } from '../../runtime/clock.js';
import { allFinished, ignore } from '../../runtime/tasks.js';
import type { Result } from '../api.js';
import { decode, decodeVersion, isCurrent, keyIn, KIND, pastKey, startOf } from '../entries.js';
import { DELETED } from '../index/page.js';
import { ifLost, type LostPage } from '../index/pages.js';
import { type Index, PAST } from '../index/view.js';
import { isLocked, type Multipart, type Version } from '../objects.js';
import { afterDays, type BucketSettings, dayOf, expiryOf, rulesFor } from '../settings.js';
import type { Draft } from './draft.js';
import { erase, eraseEntry, nextOlder } from './versions.js';
import type { BucketLog, BucketWriter } from './writer.js';

const SLICE_ENTRIES = 512;
/** A pass takes at most this share of the time while it runs, and this one over all. */
const [RUNNING_SHARE, OVERALL_SHARE] = [0.25, 0.01];
const [LONGEST_BREAK_MS, LONGEST_REST_MS] = [5000, 6 * 3_600_000];
const SAVE_MS = 10_000;

interface Candidate {
  name: string;
  value: string;
  /** How many versions lie between it and the current one. */
  rank: number;
}

function isDue(settings: BucketSettings, { name, rank }: Candidate, version: Version, nowMs: number): boolean {
  const key = keyIn(name);
  if (!isCurrent(name))
    return (
      !isLocked(version, nowMs) &&
      rulesFor(settings, key, version).some(
        ({ olderDays, olderKept = 0 }) =>
          rank >= olderKept && afterDays(version.replacedMs ?? nowMs, olderDays) <= nowMs,
      )
    );
  if (!version.marker) return (expiryOf(settings, key, version)?.atMs ?? Infinity) <= nowMs;
  return rulesFor(settings, key, version).some(
    ({ loneMarkers, days }) => loneMarkers === true || afterDays(version.modifiedMs, days) <= nowMs,
  );
}

/** Looks again, since the version or the rules may have changed after the scan. */
async function expire(draft: Draft, candidate: Candidate): Promise<Result> {
  const { name, value } = candidate;
  const [key, version] = [keyIn(name), decodeVersion(value)];
  if ((await draft.get(name)) !== value || !isDue(draft.settings, candidate, version, draft.nowMs))
    return { outcome: 'changed' };
  if (isCurrent(name) && !version.marker) return erase(draft, { key, condition: null, bypass: false });
  if (isCurrent(name) && (await nextOlder(draft, key, version))) return { outcome: 'changed' };
  return eraseEntry(draft, key, [name, version]);
}

/** Whether an upload has been left alone for too long, or is older than a rule allows. */
export function isAbandoned(settings: BucketSettings, multipart: Multipart, nowMs: number, expiryMs: number): boolean {
  const { key, createdMs, lastPartMs } = multipart;
  return (
    Math.max(createdMs, lastPartMs) < nowMs - expiryMs ||
    rulesFor(settings, key, { sizeBytes: 0 }).some(({ abortDays }) => afterDays(createdMs, abortDays) <= nowMs)
  );
}

export function multipartsWhere(index: Index, test: (multipart: Multipart) => boolean): Promise<Multipart[]> {
  return index.read(async (view) => {
    const cursor = view.scan(KIND.multipart, KIND.multipart + PAST, { uncached: true, onLost: ignore });
    const found: Multipart[] = [];
    while (await cursor.nextLive()) {
      const multipart = decode<Multipart>(cursor.value);
      if (test(multipart)) found.push(multipart);
    }
    return found;
  });
}

/**
 * Applies a bucket's lifecycle rules to its versions, in passes over the index. Each expiry is an ordinary change, so it
 * never takes a locked version. A long pass logs how far it is, and goes on from there after a restart.
 */
export class Lifecycle {
  #rest: Deadline;
  /** A pass can find something new only after a change, or on another day. */
  #last: { settings: BucketSettings; day: number } | null = null;

  constructor(
    private readonly clock: Clock,
    private readonly signal: AbortSignal,
    private readonly log: BucketLog,
    private readonly index: Index,
    private readonly writer: BucketWriter,
  ) {
    this.#rest = new Deadline(clock, 0);
    log.machine.watchers.add(() => (this.#last &&= { ...this.#last, day: NaN }));
  }

  async round(): Promise<void> {
    const { clock } = this;
    const { settings } = this.log.machine;
    const prefixes = (settings.lifecycle ?? []).flatMap(({ enabled, prefix }) => (enabled ? prefix : [])).sort();
    const isSame = this.#last?.settings.lifecycle === settings.lifecycle;
    if (prefixes.length === 0 || (isSame && (this.#last?.day === dayOf(clock.wallMs()) || !this.#rest.passed())))
      return;
    const startMs = clock.monotonicMs();
    this.#last = { settings, day: dayOf(clock.wallMs()) };
    try {
      const outermost = prefixes.filter(
        (prefix, at) => !prefixes.slice(0, at).some((other) => prefix.startsWith(other)),
      );
      await this.#pass(outermost);
    } catch (error) {
      this.#last = null;
      throw error;
    }
    const restMs = ((clock.monotonicMs() - startMs) * RUNNING_SHARE) / OVERALL_SHARE;
    this.#rest = new Deadline(clock, Math.min(LONGEST_REST_MS, restMs));
  }

  async #pass(prefixes: string[]): Promise<void> {
    const { clock, log } = this;
    const resumed = log.machine.swept === '' ? '' : pastKey(KIND.version, log.machine.swept);
    let save = new Deadline(clock, SAVE_MS);
    for (const prefix of prefixes) {
      const start = startOf(KIND.version, prefix);
      for (let at: Candidate | null = { name: start < resumed ? resumed : start, value: DELETED, rank: -1 }; at;) {
        const startMs = clock.monotonicMs();
        const slice = await this.#slice(at, start + PAST);
        await allFinished(slice.due.map((candidate) => this.#expire(candidate)));
        at = slice.next;
        if (at && slice.passed !== null && save.passed()) {
          await log.submit(['swept', slice.passed]);
          save = new Deadline(clock, SAVE_MS);
        }
        const breakMs = (clock.monotonicMs() - startMs) * (1 / RUNNING_SHARE - 1);
        if (at) await sleep(clock, Math.min(LONGEST_BREAK_MS, breakMs), this.signal);
        if (this.signal.aborted) return;
      }
    }
    if (resumed !== '') this.#last = null;
    if (log.machine.swept !== '') await log.submit(['swept', '']);
  }

  /** `from` is where to go on, with the rank of the entry before. `passed` is a key that has been seen whole. */
  #slice(
    from: Candidate,
    before: string,
  ): Promise<{ due: Candidate[]; next: Candidate | null; passed: string | null }> {
    return this.index.read(async (view) => {
      const [due, { settings }, nowMs] = [[] as Candidate[], this.log.machine, this.clock.wallMs()];
      let [{ rank }, key, passed] = [from, null as string | null, null as string | null];
      // Beneath a lost page deleted versions show through. Past it the ranks are too low, which only keeps more.
      let lostUpTo = '';
      const onLost = ({ extent: { last } }: LostPage): void => {
        rank = -1;
        if (last > lostUpTo) lostUpTo = last;
      };
      const cursor = view.scan(from.name, before, { uncached: true, onLost });
      while (await cursor.next()) {
        const { key: name, value } = cursor;
        if (cursor.steps > SLICE_ENTRIES) return { due, next: { name, value, rank }, passed };
        if (keyIn(name) !== key) [passed, key] = [key, keyIn(name)];
        if (isCurrent(name)) rank = -1;
        if (value === DELETED || name <= lostUpTo) continue;
        const [candidate, version] = [{ name, value, rank: isCurrent(name) ? -1 : ++rank }, decodeVersion(value)];
        // Most delete markers hide something, and must not cost a log entry in every pass.
        if (due.at(-1)?.rank === -1 && !isCurrent(name) && keyIn(due.at(-1)?.name ?? name) === key)
          if (decodeVersion(due.at(-1)?.value ?? value).marker) due.pop();
        if (isDue(settings, candidate, version, nowMs)) due.push(candidate);
      }
      return { due, next: null, passed };
    });
  }

  #expire(candidate: Candidate): Promise<unknown> {
    const request = { key: keyIn(candidate.name), frees: () => true };
    return this.writer.change(request, (draft) => expire(draft, candidate)).catch(ifLost(null));
  }
}
