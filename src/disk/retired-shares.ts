import { END } from './blob-id.js';
import { BLOB_KINDS } from './blob-store.js';
import type { Engine } from './engine/engine.js';
import { MAX_IDS } from './requests.js';
import type { Replicas } from './rows/replicas.js';

const RETIRED_KEY = 'left';
/** Which part of each blob a share holds, by the share's name. */
const SLOTS_KEY = 'slots';
const ABANDONED_KEY = 'abandoned';
export const CURSOR = 'u';

/** The shares that a disk has held and no longer serves. Each stays whole until it is purged. */
export class RetiredShares {
  constructor(
    private readonly engine: Engine,
    private readonly replicas: Replicas,
  ) {}

  get names(): string[] {
    return (this.engine.get(RETIRED_KEY)?.value as string[] | undefined) ?? [];
  }

  /** The slot of a retired or served share. Null for one that format 1 retired. */
  slotOf(name: string): number | null {
    return this.#slots()[name] ?? null;
  }

  /** Whether a share is from a history that was given up, in which a blob's id may name other bytes. */
  isAbandoned(name: string): boolean {
    return ((this.engine.get(ABANDONED_KEY)?.value as string[] | undefined) ?? []).includes(name);
  }

  /** `served` are the shares of a new config with their slots, and `before` those of the last. */
  update(before: string[], served: Map<string, number>, historyEnds: boolean): void {
    const retired = [...new Set([...this.names, ...before])].filter((name) => !served.has(name));
    const slots = Object.entries(this.#slots()).filter(([name]) => retired.includes(name));
    const abandoned = retired.filter((name) => this.isAbandoned(name) || (historyEnds && before.includes(name)));
    this.engine.set(ABANDONED_KEY, abandoned);
    this.engine.set(RETIRED_KEY, retired);
    this.engine.set(SLOTS_KEY, Object.fromEntries([...slots, ...served]));
  }

  /** Removes a share's rows and blobs, for as long as it stays `needless`. A row that is in use puts that off. */
  async purge(name: string, needless: () => boolean): Promise<void> {
    const { engine } = this;
    if (!(await this.replicas.remove((share) => share === name && needless()))) return;
    for (const kind of [CURSOR, ...BLOB_KINDS]) {
      for (let count = MAX_IDS; count === MAX_IDS;) {
        if (!needless()) return;
        const entries = engine.scan(kind + name, kind + name + END, MAX_IDS);
        for (const [key] of entries) engine.remove(key);
        count = entries.length;
        await engine.durable();
      }
    }
    if (!needless()) return;
    engine.set(
      RETIRED_KEY,
      this.names.filter((share) => share !== name),
    );
  }

  #slots(): Record<string, number> {
    return (this.engine.get(SLOTS_KEY)?.value as Record<string, number> | undefined) ?? {};
  }
}
