import type { Span } from './geometry.js';

interface Claim {
  start: number;
  end: number;
  shared: boolean;
  /** Null once it holds the lock. */
  grant: (() => void) | null;
}

const conflict = (left: Claim, right: Claim): boolean =>
  left.start < right.end && right.start < left.end && !(left.shared && right.shared);

/** Locks ranges of blocks in the order asked. A claim that still waits holds back later ones too, so none starves. */
export class IntervalLock {
  readonly #claims = new Map<number, Claim[]>();

  async hold<T>(
    { region, extent: [start, count] }: Span,
    mode: 'shared' | 'exclusive',
    work: () => Promise<T>,
  ): Promise<T> {
    const claims = this.#claims.get(region) ?? [];
    const claim: Claim = { start, end: start + count, shared: mode === 'shared', grant: null };
    const blocked = claims.some((earlier) => conflict(earlier, claim));
    claims.push(claim);
    this.#claims.set(region, claims);
    if (blocked) await new Promise<void>((resolve) => (claim.grant = resolve));
    try {
      return await work();
    } finally {
      claims.splice(claims.indexOf(claim), 1);
      if (claims.length === 0) this.#claims.delete(region);
      for (const [index, waiting] of claims.entries()) {
        if (
          !waiting.grant ||
          !conflict(waiting, claim) ||
          claims.some((earlier, at) => at < index && conflict(earlier, waiting))
        )
          continue;
        waiting.grant();
        waiting.grant = null;
      }
    }
  }
}
