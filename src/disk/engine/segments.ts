import { hasCode } from '../../runtime/errors.js';
import { type File, type Folder, readAround } from '../../runtime/files.js';
import { OpenFiles } from '../../runtime/open-files.js';
import { hex } from '../blob-id.js';
import type { JournalPosition } from './entry.js';

export const segmentName = (segment: number): string => `${hex(segment, 12)}.log`;

/** The journal's files, of which only some are open at a time. */
export class Segments {
  readonly sizes = new Map<number, number>();
  readonly #folder: Folder;
  readonly #files: OpenFiles<number, File>;

  private constructor(folder: Folder) {
    this.#folder = folder;
    this.#files = new OpenFiles(folder, (segment) => folder.open(segmentName(segment), this.sizes.has(segment)));
  }

  static async open(folder: Folder): Promise<Segments> {
    const segments = new Segments(folder);
    const files = (await folder.list()).filter(({ name }) => /^[0-9a-f]{12}\.log$/.test(name));
    for (const { name, sizeBytes } of files.sort((left, right) => (left.name < right.name ? -1 : 1))) {
      segments.sizes.set(parseInt(name, 16), sizeBytes);
    }
    return segments;
  }

  use<T>(segment: number, work: (file: File) => Promise<T>): Promise<T> {
    return this.#files.use(segment, work);
  }

  /** What the drive cannot read comes back as zeros, and so as a gap between records. */
  readAll(segment: number): Promise<Buffer> {
    const sizeBytes = this.sizes.get(segment) ?? 0;
    return this.use(segment, (file) => readAround(file, 0, sizeBytes)).catch((error: unknown) => {
      if (hasCode(error, 'ENOENT')) return Buffer.alloc(0);
      throw error;
    });
  }

  async isReadable(segment: number, from: number): Promise<boolean> {
    try {
      await this.use(segment, (file) => file.read(from, Math.max(0, (this.sizes.get(segment) ?? 0) - from)));
      return true;
    } catch (error) {
      if (!hasCode(error, 'EIO')) throw error;
      return false;
    }
  }

  /** Drops what follows `tail` in its segment. */
  async cut({ segment, offset }: JournalPosition): Promise<void> {
    if ((this.sizes.get(segment) ?? 0) <= offset) return;
    await this.use(segment, (file) => file.truncate(offset).then(() => file.sync()));
    this.sizes.set(segment, offset);
  }

  /** Leaves a segment that is being read for the next time. */
  async removeIfIdle(segment: number): Promise<void> {
    if (!this.#files.isIdle(segment)) return;
    this.sizes.delete(segment);
    await this.#files.close(segment);
    await this.#folder.remove(segmentName(segment));
  }
}
