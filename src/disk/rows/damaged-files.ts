import { hasCode } from '../../runtime/errors.js';
import type { Folder } from '../../runtime/files.js';
import type { Logger } from '../../runtime/runtime.js';

const SUFFIX = '.damaged';

/**
 * Row files that were replaced while they still held data. Should the other replicas be lost too, an operator can save
 * something from them. A row has at most one, which goes only with its volume or share, or by an operator's hand.
 */
export class DamagedFiles {
  /** The names of their rows. */
  readonly #rows = new Set<string>();

  constructor(
    private readonly log: Logger,
    private readonly folder: Folder,
  ) {}

  adopt(files: string[]): void {
    for (const file of files) if (file.endsWith(SUFFIX)) this.#rows.add(file.slice(0, -SUFFIX.length));
  }

  async keep(row: string): Promise<void> {
    try {
      await this.folder.rename(row, row + SUFFIX);
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return;
      throw error;
    }
    this.log.warn({ file: row + SUFFIX }, "set aside the file of a volume's row; delete it once the volume is whole");
    this.#rows.add(row);
  }

  async remove(unwanted: (row: string) => boolean): Promise<void> {
    for (const row of this.#rows) if (unwanted(row) && this.#rows.delete(row)) await this.folder.remove(row + SUFFIX);
  }
}
