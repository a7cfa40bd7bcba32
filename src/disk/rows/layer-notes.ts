import { END } from '../blob-id.js';
import type { Engine } from '../engine/engine.js';
import type { LayerNote } from './requests.js';
import { parseRowName } from './row-names.js';

/** A key is this and the start of the names of a volume's files. */
const NOTE = '!layers/';

/** The newest copy of each volume's layers that this disk was given. Nothing waits for one to become durable. */
export class LayerNotes {
  readonly #prefixes: Set<string>;

  constructor(private readonly engine: Engine) {
    this.#prefixes = new Set(engine.scan(NOTE, NOTE + END, Infinity).map(([key]) => key.slice(NOTE.length)));
  }

  get volumes(): number[] {
    return [...this.#prefixes].map((prefix) => parseRowName(prefix).volume);
  }

  get(prefix: string): LayerNote | null {
    return (this.engine.get(NOTE + prefix)?.value as LayerNote | undefined) ?? null;
  }

  keep(prefix: string, note: LayerNote): void {
    if ((this.get(prefix)?.version ?? -1) >= note.version) return;
    this.#prefixes.add(prefix);
    this.engine.set(NOTE + prefix, note);
  }

  remove(unwanted: (prefix: string) => boolean): void {
    for (const prefix of this.#prefixes)
      if (unwanted(prefix) && this.#prefixes.delete(prefix)) this.engine.remove(NOTE + prefix);
  }
}
