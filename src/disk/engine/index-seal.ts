import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { MiB } from '../../runtime/units.js';

/** A smaller index is read in a fraction of a second. */
export const LEAST_SEALED_BYTES = 16 * MiB;
const BOOT_ID = '/proc/sys/kernel/random/boot_id';

/**
 * A note that an index file is just as a process left it, which knew it to be sound. The next process may then use the
 * file at once, as it runs no risk that the first would not have run by going on. Any write, copy or restore changes the
 * file's inode or its change time, and the note ends with the boot, so it needs no sync. Without it, a start is only slower.
 */
export class IndexSeal {
  readonly #path: string;

  constructor(
    private readonly indexPath: string,
    private readonly leastBytes: number,
  ) {
    this.#path = `${indexPath}.seal`;
  }

  set(): void {
    try {
      if (statSync(this.indexPath).size >= this.leastBytes) writeFileSync(this.#path, this.#state());
    } catch {
      // A full disk, or a system that names no boot.
    }
  }

  /** Whether it was intact. It counts once, so a file that crashes the process is read in full by the next. */
  take(): boolean {
    try {
      const isIntact = readFileSync(this.#path, 'utf8') === this.#state();
      if (isIntact) rmSync(this.#path);
      return isIntact;
    } catch {
      return false;
    }
  }

  #state(): string {
    const { dev, ino, size, ctimeNs } = statSync(this.indexPath, { bigint: true });
    return [dev, ino, size, ctimeNs, readFileSync(BOOT_ID, 'utf8')].join(' ');
  }
}
