import { Writable } from 'node:stream';
import type { WriteStream } from 'node:tty';

/** The alternate screen, without a cursor and without wrapping. */
const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l';

/**
 * Takes whole frames from Ink, and paints the lines that changed. Ink's own painter erases the scrollback when a frame
 * is as tall as the window, as every frame is after a shrink.
 */
export class Screen extends Writable {
  #painted: string[] = [];
  #open = true;

  constructor(private readonly terminal: WriteStream) {
    super({ decodeStrings: false });
    terminal.write(ENTER);
    terminal.on('resize', this.#resized);
    process.once('exit', this.close);
  }

  get columns(): number {
    return this.terminal.columns || 80;
  }

  get rows(): number {
    return this.terminal.rows || 24;
  }

  readonly close = (): void => {
    if (this.#open) this.terminal.off('resize', this.#resized).write(LEAVE);
    this.#open = false;
  };

  override _write(frame: string, _: BufferEncoding, done: () => void): void {
    // A frame has several lines. Anything else is Ink's own handling of the cursor.
    if (this.#open && frame.includes('\n')) {
      const given = frame.split('\n');
      const lines = Array.from({ length: this.rows }, (__, row) => given[row] ?? '');
      this.terminal.write(
        lines.map((line, row) => (line === this.#painted[row] ? '' : `\x1b[${row + 1}H\x1b[2K${line}`)).join(''),
      );
      this.#painted = lines;
    }
    done();
  }

  readonly #resized = (): void => {
    this.#painted = [];
    this.emit('resize');
  };
}
