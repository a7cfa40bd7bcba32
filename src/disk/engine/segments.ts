import type { File, Folder } from '../../runtime/files.js';
import { hex } from '../blob-id.js';

const MAX_IDLE_FILES = 128;
const nameOf = (segment: number): string => `${hex(segment, 12)}.log`;

/** The journal's files, of which only some are open at a time. */
export class Segments {
  readonly sizes = new Map<number, number>();
  readonly #folder: Folder;
  /** Least recently used first. */
  readonly #open = new Map<number, { file: Promise<File>; users: number }>();

  private constructor(folder: Folder) {
    this.#folder = folder;
  }

  static async open(folder: Folder): Promise<Segments> {
    const segments = new Segments(folder);
    const files = (await folder.list()).filter(({ name }) => /^[0-9a-f]{12}\.log$/.test(name));
    for (const { name, sizeBytes } of files.sort((left, right) => (left.name < right.name ? -1 : 1))) {
      segments.sizes.set(parseInt(name, 16), sizeBytes);
    }
    return segments;
  }

  async use<T>(segment: number, work: (file: File) => Promise<T>): Promise<T> {
    const slot = this.#open.get(segment) ?? { file: this.#folder.open(nameOf(segment)), users: 0 };
    this.#open.delete(segment);
    this.#open.set(segment, slot);
    slot.users += 1;
    try {
      const file = await slot.file.catch((error: unknown) => {
        this.#open.delete(segment);
        throw error;
      });
      return await work(file);
    } finally {
      slot.users -= 1;
      for (const [other, { users }] of this.#open) {
        if (this.#open.size <= MAX_IDLE_FILES) break;
        if (users === 0) await this.#close(other);
      }
    }
  }

  readAll(segment: number): Promise<Buffer> {
    return this.use(segment, (file) => file.read(0, this.sizes.get(segment) ?? 0));
  }

  /** Leaves a segment that is being read for the next time. */
  async removeIfIdle(segment: number): Promise<void> {
    if ((this.#open.get(segment)?.users ?? 0) > 0) return;
    this.sizes.delete(segment);
    await this.#close(segment);
    await this.#folder.remove(nameOf(segment));
  }

  async close(): Promise<void> {
    for (const segment of [...this.#open.keys()]) await this.#close(segment);
  }

  async #close(segment: number): Promise<void> {
    const slot = this.#open.get(segment);
    this.#open.delete(segment);
    await (await slot?.file)?.close();
  }
}
