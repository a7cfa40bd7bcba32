import type { File, Folder } from '../../runtime/files.js';
import { OpenFiles } from '../../runtime/open-files.js';
import { hex } from '../blob-id.js';

export const segmentName = (segment: number): string => `${hex(segment, 12)}.log`;

/** The journal's files, of which only some are open at a time. */
export class Segments {
  readonly sizes = new Map<number, number>();
  readonly #folder: Folder;
  readonly #files: OpenFiles<number>;

  private constructor(folder: Folder) {
    this.#folder = folder;
    this.#files = new OpenFiles((segment) => folder.open(segmentName(segment)));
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

  readAll(segment: number): Promise<Buffer> {
    return this.use(segment, (file) => file.read(0, this.sizes.get(segment) ?? 0));
  }

  /** Leaves a segment that is being read for the next time. */
  async removeIfIdle(segment: number): Promise<void> {
    if (!this.#files.isIdle(segment)) return;
    this.sizes.delete(segment);
    await this.#files.close(segment);
    await this.#folder.remove(segmentName(segment));
  }

  close(): Promise<void> {
    return this.#files.closeAll();
  }
}
