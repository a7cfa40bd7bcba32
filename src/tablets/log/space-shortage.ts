import { type Clock, Deadline } from '../../runtime/clock.js';

const REMEMBER_MS = 10_000;

/** Whether a disk has lately been short of room. A node's tablets share this, since an idle tablet would not know. */
export class SpaceShortage {
  #short: Deadline | null = null;

  constructor(private readonly clock: Clock) {}

  get isRecent(): boolean {
    return this.#short?.passed() === false;
  }

  note(hasSpareRoom: boolean): void {
    if (!hasSpareRoom) this.#short = new Deadline(this.clock, REMEMBER_MS);
  }
}
