import type { Runtime } from '../../runtime/runtime.js';
import { END } from '../blob-id.js';
import type { Entry, Mutation } from './entry.js';

const KINDS = ['loss', 'incomplete'] as const;
type FindingKind = (typeof KINDS)[number];

interface Entries {
  scan(start: string, end: string, limit: number): [string, Entry][];
  set(key: string, value: unknown): void;
  remove(key: string): void;
}

const PREFIX = '!found/';

/** Each finding has a key of its own, so replaying the removal of an older one never hides it. */
export function findingEntry({ random, log }: Runtime, kind: FindingKind, cause: string): Mutation {
  log.error({ cause }, kind === 'loss' ? 'the store may have lost acknowledged changes' : 'the store is incomplete');
  return [`${PREFIX}${kind}/${random.id()}`, { value: cause, payload: null }];
}

/**
 * What the store knows to be wrong with itself. Findings are ordinary entries, so each is durable before any change
 * that follows it, and both the journal and the index hold it.
 */
export class Findings {
  readonly #causes = new Map<string, string>();

  constructor(
    private readonly runtime: Runtime,
    private readonly entries: Entries,
  ) {
    this.load();
  }

  /** Takes up the findings that the index holds, and leaves one of each kind. */
  load(): void {
    for (const [key, { value }] of this.entries.scan(PREFIX, PREFIX + END, Infinity))
      this.#causes.set(key, value as string);
    for (const kind of KINDS) if (this.#keys(kind).length > 1) this.raise(kind, this.cause(kind) ?? '');
  }

  cause(kind: FindingKind): string | null {
    return this.#causes.get(this.#keys(kind).at(-1) ?? '') ?? null;
  }

  token(kind: FindingKind): string {
    return this.#keys(kind).join();
  }

  /** Replaces the earlier findings of its kind. */
  raise(kind: FindingKind, cause: string): void {
    const [key] = findingEntry(this.runtime, kind, cause);
    this.clear(kind);
    this.entries.set(key, cause);
    this.#causes.set(key, cause);
  }

  clear(kind: FindingKind): void {
    for (const key of this.#keys(kind)) {
      this.entries.remove(key);
      this.#causes.delete(key);
    }
  }

  /** Journals the findings again, so that they outlive both their old segment and the index. */
  repeat(): void {
    for (const [key, cause] of this.#causes) this.entries.set(key, cause);
  }

  #keys(kind: FindingKind): string[] {
    return [...this.#causes.keys()].filter((key) => key.startsWith(PREFIX + kind));
  }
}
