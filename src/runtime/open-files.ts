import type { Folder } from './files.js';
import { ignore } from './tasks.js';

const MAX_IDLE_FILES = 128;

/** Keeps the files that were used last open. */
export class OpenFiles<Key, File extends { close(): Promise<void> }> {
  /** Least recently used first. */
  readonly #open = new Map<Key, { file: Promise<File>; opened?: File; users: number }>();

  constructor(
    folder: Folder,
    private readonly open: (key: Key) => Promise<File>,
    /** A file with unsynced writes stays open, or the error of a failed write-back could be lost with it. */
    private readonly isPinned: (key: Key) => boolean = () => false,
  ) {
    folder.descriptors?.scarce.subscribe(() => void this.#closeIdle(0).catch(ignore));
  }

  async use<T>(key: Key, work: (file: File) => Promise<T>): Promise<T> {
    const slot = this.#open.get(key) ?? { file: this.open(key), users: 0 };
    this.#open.delete(key);
    this.#open.set(key, slot);
    slot.users += 1;
    try {
      const file = await slot.file.catch((error: unknown) => {
        this.#open.delete(key);
        throw error;
      });
      return await work((slot.opened = file));
    } finally {
      slot.users -= 1;
      if (this.#open.size > MAX_IDLE_FILES) await this.#closeIdle(MAX_IDLE_FILES);
    }
  }

  /** The file if it is open, for use within this turn. */
  peek(key: Key): File | undefined {
    return this.#open.get(key)?.opened;
  }

  isIdle(key: Key): boolean {
    return (this.#open.get(key)?.users ?? 0) === 0;
  }

  async close(key: Key): Promise<void> {
    const slot = this.#open.get(key);
    this.#open.delete(key);
    await (await slot?.file)?.close();
  }

  async #closeIdle(most: number): Promise<void> {
    for (const key of this.#open.keys()) {
      if (this.#open.size <= most) break;
      if (this.isIdle(key) && !this.isPinned(key)) await this.close(key);
    }
  }
}
