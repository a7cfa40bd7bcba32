import { Deadline } from '../../runtime/clock.js';
import { Notifier } from '../../runtime/notifier.js';
import { mapLimited } from '../../runtime/tasks.js';
import { startTabletRoutine } from '../../tablets/log/tablet-log.js';
import type { Span } from '../geometry.js';
import type { Mirror } from './mirror.js';

const SEAL_AFTER_MS = 2000;
const SEALS_AT_ONCE = 8;
/** Bounds what a crash leaves to compare. A write to one more region waits until the idlest is sealed. */
const MAX_OPEN_REGIONS = 512;
const JOIN_EXPIRY_MS = 60_000;
/** An idle tablet asks this often whether it has been replaced or deleted. */
const CONFIRM_EVERY_MS = 5000;

/** Ends in the background what a volume's tablet has left idle: write epochs, copies, and the tablet itself. */
export class Sealer {
  readonly #crowded = new Notifier();
  readonly #sealed = new Notifier();
  #confirmed: Deadline;

  constructor(
    private readonly mirror: Mirror,
    private readonly seal: (region: number, deadline: Deadline) => Promise<void>,
  ) {
    const { runtime } = mirror;
    this.#confirmed = new Deadline(runtime.clock, CONFIRM_EVERY_MS);
    startTabletRoutine(runtime, {
      name: 'sealing regions',
      everyMs: SEAL_AFTER_MS / 4,
      on: [this.#crowded],
      round: () => this.#round(),
    });
  }

  /** Whether a write to these spans would open one region too many. */
  isCrowdedFor(spans: Span[]): boolean {
    const { chains, epochs } = this.mirror;
    return epochs.open.size >= MAX_OPEN_REGIONS && spans.some((span) => !epochs.open.has(chains.target(span).region));
  }

  nextSeal(): Promise<void> {
    this.#crowded.notify();
    return this.#sealed.next(this.mirror.runtime.clock, SEAL_AFTER_MS);
  }

  async #round(): Promise<void> {
    const { epochs, log } = this.mirror;
    const { clock } = this.mirror.runtime;
    const nowMs = clock.monotonicMs();
    for (const [region, { usedMs }] of epochs.joins) if (nowMs - usedMs > JOIN_EXPIRY_MS) epochs.joins.delete(region);
    const surplus = epochs.open.size - (3 * MAX_OPEN_REGIONS) / 4;
    const idle = [...epochs.open]
      .sort(([, left], [, right]) => left.usedMs - right.usedMs)
      .filter(([, { usedMs }], rank) => rank < surplus || nowMs - usedMs >= SEAL_AFTER_MS);
    // A region that cannot be sealed must not keep the others open.
    const failures: unknown[] = [];
    await mapLimited(idle, SEALS_AT_ONCE, ([region]) =>
      this.seal(region, new Deadline(clock, SEAL_AFTER_MS)).then(
        () => this.#sealed.notify(),
        (error: unknown) => void failures.push(error),
      ),
    );
    if (this.#confirmed.passed()) {
      this.#confirmed = new Deadline(clock, CONFIRM_EVERY_MS);
      await log.confirm();
    }
    if (failures.length > 0) throw failures[0];
  }
}
